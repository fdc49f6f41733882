package track

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

// maxWatchLag is how long an etcd watch can stall before its probe times out, with a margin.
const maxWatchLag = 10 * time.Second

// SetRoster applies the app's roster as the instance has read it from etcd.
func (t *Tracker) SetRoster(listings []registry.Listing, revision int64, now time.Time) {
	// Ignore a lower revision while the etcd watch is catching up with a roster that a worker
	// has relayed. At any other time a lower revision means that etcd has been restored.
	catchingUp := t.etcdRevision <= revision && revision < t.revision && now.Sub(t.adopted) < maxWatchLag
	t.etcdRevision = revision
	if !catchingUp {
		t.adopt(listings, revision, now)
	}
}

func (t *Tracker) adopt(listings []registry.Listing, revision int64, now time.Time) {
	// While this instance knew of no worker, older instances may have sent drops to a
	// worker that was no longer listed.
	foundNoneAtFirst := !t.adopted.IsZero() && len(t.serving) == 0
	if foundNoneAtFirst && len(listings) > 0 {
		t.Missed(t.started, now)
	}

	t.listings = listings
	t.revision = revision
	t.adopted = now
	if len(listings) > 0 {
		t.reshard(listings, now)
	}
	for address, w := range t.workers {
		if indexOf(listings, address) < 0 && w.mayBeStranger(now) {
			t.Disconnected(address, false, now)
		}
	}
	t.version++
}

// reshard makes a roster the serving one.
func (t *Tracker) reshard(roster []registry.Listing, now time.Time) {
	changed := changedAddresses(t.serving, roster)
	takeover := !slices.ContainsFunc(roster, func(l registry.Listing) bool { return t.Serves(l.Address) })
	t.serving = roster

	for address, w := range t.workers {
		// A worker's own joining or leaving adds no keys to its gap. Any other worker's may move keys to it.
		if slices.ContainsFunc(changed, func(other string) bool { return other != address }) {
			w.heard.keys = allKeys()
			w.awaited = nil
		}
		if slices.Contains(changed, address) && !t.Serves(address) {
			w.leave(takeover, now)
			t.forgetIfGone(address, now)
		}
	}
	for _, l := range roster {
		t.noteListing(l, now)
	}
}

// changedAddresses returns the addresses that are listed in only one roster, or with different leases.
func changedAddresses(before, after []registry.Listing) (changed []string) {
	for _, l := range slices.Concat(before, after) {
		if slices.Contains(before, l) != slices.Contains(after, l) {
			changed = append(changed, l.Address)
		}
	}
	return changed
}

func (t *Tracker) noteListing(l registry.Listing, now time.Time) {
	w := t.workers[l.Address]
	if w != nil && isWorkerID(l.Lease) && l.Lease != w.id { // Another process has taken the address.
		t.lose(w, now)
		w = nil
	}
	if w == nil {
		w = &worker{heard: checkpoint{at: t.rosterKnown, keys: allKeys()}}
		t.workers[l.Address] = w
	}

	w.lease = l.Lease
	w.servedUntil = time.Time{}
	if isWorkerID(l.Lease) {
		w.id = l.Lease
	}
}

func (t *Tracker) forgetIfGone(address string, now time.Time) {
	if !t.Serves(address) && !t.Connected(address) {
		t.lose(t.workers[address], now)
		delete(t.workers, address)
	}
}

// rosterKnownAt notes that no worker had joined unnoticed by a time.
func (t *Tracker) rosterKnownAt(at, now time.Time) {
	if !at.After(t.rosterKnown) {
		return
	}
	// A worker that is still listed replays its drops. But after this long, another
	// may have joined and left unnoticed.
	if now.Sub(t.rosterKnown) >= grace {
		t.Missed(t.rosterKnown, now)
	}
	t.rosterKnown = at
}
