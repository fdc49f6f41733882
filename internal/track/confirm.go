package track

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// SureFor is how long after renewing its lease in etcd a worker is sure that it is listed. That is
// well within the lease's TTL, so a sure worker is in the roster, and has reached etcd within SureFor.
const SureFor = 3500 * time.Millisecond

// Confirms says whether a drop of key, in its wire form, will take effect on every
// instance, now that the workers at these addresses have accepted it.
func (t *Tracker) Confirms(key string, accepted []string, followsEtcd bool) bool {
	isOwner := func(index int) bool { return proto.Shard(key, len(t.serving)) == index }
	return t.confirms(isOwner, accepted, followsEtcd)
}

// ConfirmsAnyKey is Confirms for a drop by pattern. No worker owns all its keys.
func (t *Tracker) ConfirmsAnyKey(accepted []string, followsEtcd bool) bool {
	return t.confirms(func(int) bool { return false }, accepted, followsEtcd)
}

func (t *Tracker) confirms(isOwner func(index int) bool, accepted []string, followsEtcd bool) bool {
	var missing, acceptedByStaying, acceptedBySure int
	for i, l := range t.serving {
		w := t.workers[l.Address]
		if w.state == stopped {
			continue
		}
		if w.state == down || !slices.Contains(accepted, l.Address) {
			missing++
			continue
		}
		if w.state != leaving { // An instance that starts now may never hear of a worker that is leaving.
			acceptedByStaying++
		}

		// A legacy worker never says that it is sure, so only etcd can tell that it is listed.
		isListed := w.state == sure || (w.mayBeLegacy() && followsEtcd)
		if !isListed {
			continue
		}
		acceptedBySure++
		if isOwner(i) {
			return true
		}
	}
	return acceptedBySure >= 2 || (missing == 0 && acceptedByStaying > 0)
}
