package simulation

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

const (
	// reloadEvery is the least time between two reloads for a worker that is out of reach.
	reloadEvery = 9 * time.Second
	// harmless is how long a cut may last and cost nothing, whenever the instance next tries to connect.
	harmless = 3 * time.Second
	// settleTime is how long after a change of workers every instance has heard them all under the new roster.
	settleTime = 2*pingEvery + pushTime
)

// allowedReloads says how often an instance may load a key anew that nobody has written.
func (s *simulation) allowedReloads(in *instance, key string) int {
	allowed := s.allowedForFault(in, key)
	if s.startedUnluckily(in) {
		allowed++
	}
	return allowed
}

// startedUnluckily says whether an instance found no worker listed when it started, or one that left before it was reached.
func (s *simulation) startedUnluckily(in *instance) bool {
	rosters := s.rostersSince(in.started)
	changedAtOnce := len(rosters) > 1 && rosters[1].since.Sub(in.started) < pushTime
	return len(rosters[0].listings) == 0 || changedAtOnce
}

func (s *simulation) allowedForFault(in *instance, key string) int {
	f := s.fault
	if f.began.IsZero() {
		return 0
	}
	duration := f.ended.Sub(f.began)
	// One reload for each period out of reach, counting the wait to reconnect, and one at the end.
	whileOutOfReach := 1 + int((duration+5*time.Second)/reloadEvery)

	// Where a fault meets a change, it is enough that the cost has a bound.
	changes := s.changesDuringFault()
	startedDuring := in.started.After(f.began.Add(-settleTime))
	before := s.rostersSince(f.began)[0]
	if changes > 0 || startedDuring || len(before.listings) == 1 || f.kind == partition || f.kind == legacyWorker {
		return whileOutOfReach + changes + len(s.workers) + in.incomplete
	}

	inShare := 0
	if proto.Shard(key, len(before.listings)) == before.index(f.worker.address) {
		inShare = 1
	}
	switch {
	case f.kind == crash:
		return inShare * s.allowedForCrash()
	case f.kind == overflow:
		return in.incomplete
	case duration < harmless:
		return 0
	case f.kind == freeze, f.kind == slowLoop, f.kind == cutFromWorker && in == f.instance:
		return inShare * whileOutOfReach
	case f.kind == instanceFreezes && in == f.instance:
		return whileOutOfReach
	default:
		return 0
	}
}

// allowedForCrash is one reload, unless the dead worker's listing has outlasted the first.
func (s *simulation) allowedForCrash() int {
	f := s.fault
	if _, until := s.etcd.lastServed(f.worker, f.began); until.Sub(f.began) > reloadEvery-pingEvery-pushTime {
		return 2
	}
	return 1
}

// changesDuringFault counts the starts and stops of workers that the fault may have hidden from an instance.
// The successor of a crashed worker is none if it takes the same address, or comes after the listing has ended.
func (s *simulation) changesDuringFault() (n int) {
	f := s.fault
	for _, at := range s.changes {
		if at.After(f.began.Add(-5*time.Second)) && at.Before(f.ended.Add(recoveryTime)) {
			n++
		}
	}
	hasBoth := func(r roster) bool { return r.index(f.worker.address) >= 0 && r.index(f.successor.address) >= 0 }
	if f.successor != nil && (f.successor.address == f.worker.address || !slices.ContainsFunc(s.etcd.history, hasBoth)) {
		n--
	}
	return n
}
