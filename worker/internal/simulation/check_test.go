package simulation

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

const (
	maxStaleness = 10 * time.Second
	// pushTime covers a watch, a connection and a batch, as an instance may have only just learnt of the worker.
	pushTime = 150 * time.Millisecond
	// recoveryTime is how long after a fault pushes may still be late.
	recoveryTime = 10 * time.Second
	// reloadEvery is the least time between two reloads for a worker that is out of reach.
	reloadEvery = 8500 * time.Millisecond
	// harmless is how long a cut may last and cost nothing, whenever the instance next tries to connect.
	harmless = 3 * time.Second
)

// confirmed notes that a sender has reported success, which starts the promise.
func (s *simulation) confirmed(d *drop, address string) {
	s.logKey(d.key.name, "%s confirms version %d of %s", address, d.version, d.key.name)
	d.confirmed = true
	s.after(maxStaleness, func() { s.checkFresh(d, "staleness", maxStaleness) })
	s.after(pushTime, func() {
		if s.allIsWell(time.Now().Add(-2 * pushTime)) {
			s.checkFresh(d, "push", pushTime)
		}
	})
}

func (s *simulation) checkFresh(d *drop, check string, age time.Duration) {
	for _, in := range s.instances {
		if in.values != nil && in.values[d.key.index].version < d.version {
			s.fail(d.key.name, "%s: %s lacks version %d of %s, %v after it was confirmed",
				check, in.name, d.version, d.key.name, age)
		}
	}
}

// checkDelivery keeps the promise from being met by confirming nothing.
func (s *simulation) checkDelivery(sender *instance, d *drop) {
	began := time.Now()
	s.after(pushTime, func() {
		if s.allIsWell(began) && sender.values != nil && !d.confirmed {
			s.fail(d.key.name, "delivery: version %d of %s is unconfirmed after %v", d.version, d.key.name, pushTime)
		}
	})
}

// rostersSince returns the rosters that have been in force since a time.
func (s *simulation) rostersSince(since time.Time) []roster {
	history := s.etcd.history
	for len(history) > 1 && history[1].since.Before(since) {
		history = history[1:]
	}
	return history
}

// allIsWell says whether, since a time, a worker has been listed and no fault has been near.
func (s *simulation) allIsWell(since time.Time) bool {
	// A worker whose log is small has a small queue too, and hangs up whenever that is full.
	if s.fault.near() || s.fault.kind == overflow {
		return false
	}
	isEmpty := func(r roster) bool { return len(r.listings) == 0 }
	return !slices.ContainsFunc(s.rostersSince(since.Add(-maxWatchLag)), isEmpty)
}

// checkOutcome checks, at the end of a run, that the cluster has recovered and what it has cost.
func (s *simulation) checkOutcome() {
	for _, in := range s.instances {
		for _, l := range s.etcd.roster().listings {
			if !in.serves(l.Address) || in.peer(l.Address).up() == nil {
				s.fail("", "recovery: %s does not use %s", in.name, l.Address)
			}
		}

		for i, v := range in.values {
			name := s.keys[i].name
			if allowed := s.allowedReloads(in, name); v.reloads > allowed {
				s.fail(name, "cost: %s has reloaded %s %d times, and may %d times", in.name, name, v.reloads, allowed)
			}
		}
	}
}

// allowedReloads says how often an instance may load a key anew that nobody has written.
func (s *simulation) allowedReloads(in *instance, key string) int {
	allowed := s.allowedForFault(in, key)
	if s.startedUnluckily(in) {
		allowed++
	}
	switch s.fault.kind {
	case overflow:
		allowed += in.incomplete
	case legacyWorker:
		allowed += 5 // two connections made and lost, and what it may have carried after the last
	}
	return allowed
}

// startedUnluckily says whether an instance found no worker listed when it started.
func (s *simulation) startedUnluckily(in *instance) bool {
	return len(s.rostersSince(in.started)[0].listings) == 0
}

func (s *simulation) allowedForFault(in *instance, key string) int {
	f := s.fault
	if f.began.IsZero() {
		return 0
	}
	duration := f.ended.Sub(f.began)
	// One reload for each period out of reach, counting the wait to reconnect, and one at the end.
	whileOutOfReach := 1 + int((duration+5*time.Second)/reloadEvery)
	// A worker that stops during a fault may take drops with it that an instance has yet to get.
	stops := len(f.stopped) + f.switches
	startedDuring := in.started.After(f.began.Add(-pushTime))
	if len(f.stopped) > 0 && s.hadOneWorkerAtMost() {
		return whileOutOfReach + stops
	}

	switch f.kind {
	case crash:
		return s.allowedForCrash(in, key, whileOutOfReach)
	case freeze, slowLoop, cutFromWorker:
		spared := f.kind == cutFromWorker && in != f.instance
		if spared || (duration < harmless && stops == 0) {
			return 0
		}
		return whileOutOfReach * s.ownedByVictim(key)
	case reset, overflow:
		return stops
	case partition:
		if f.holdsStill { // Every listing has ended, and they come back one by one.
			return whileOutOfReach + stops + 1
		}
		return whileOutOfReach + stops
	case workerCutFromEtcd, etcdDown:
		if startedDuring {
			return 1 + stops // it may never have reached a worker that was still listed
		}
		return 0
	default:
		return 0
	}
}

func (s *simulation) allowedForCrash(in *instance, key string, whileOutOfReach int) int {
	f := s.fault
	leftAlone := s.hadOneWorkerAtMost() && f.ended.Sub(f.began) > 7*time.Second
	if leftAlone {
		return whileOutOfReach
	}
	// A listing that ends late cannot be told from a graceful stop without a connection that
	// closed, nor from a takeover if just one other worker takes its place.
	neverReached := in.started.After(f.began.Add(-pushTime)) || f.worker.listedSince.After(f.began.Add(-pushTime))
	isOne := func(r roster) bool { return len(r.listings) == 1 && r.index(f.worker.address) < 0 }
	likeTakeover := (f.worker.dedicated || f.switches > 0) && slices.ContainsFunc(s.rostersSince(f.began), isOne)
	if neverReached || likeTakeover {
		return 2 * s.ownedByVictim(key)
	}
	return s.ownedByVictim(key)
}

func (s *simulation) hadOneWorkerAtMost() bool {
	isSmall := func(r roster) bool { return !slices.ContainsFunc(r.listings, s.fault.spares) }
	return slices.ContainsFunc(s.rostersSince(s.fault.began), isSmall)
}

// ownedByVictim returns 1 if the key has been the faulty worker's since just before the fault, and otherwise 0.
func (s *simulation) ownedByVictim(key string) int {
	f := s.fault
	for _, r := range s.rostersSince(f.began.Add(-2500 * time.Millisecond)) {
		i := r.index(f.worker.address)
		isVictim := i >= 0 && (r.listings[i].Lease == f.worker.id || f.kind != crash) // a cut outlasts a restart
		if isVictim && proto.Shard(key, len(r.listings)) == i {
			return 1
		}
	}
	return 0
}
