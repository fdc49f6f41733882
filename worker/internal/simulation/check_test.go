package simulation

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/track"
)

const (
	maxStaleness = 10 * time.Second
	// pushTime covers a watch, a connection and a batch, as an instance may have only just learnt of the worker.
	pushTime = 150 * time.Millisecond
	// recoveryTime is how long after a fault pushes may still be late.
	recoveryTime = 10 * time.Second
)

// confirmed notes that a sender has reported success, which starts the promise.
func (s *simulation) confirmed(d *drop, accepted []*connection) {
	d.confirmed = time.Now()
	for _, c := range accepted {
		s.logKey(d.key.name, "%s confirms version %d of %s", c.peer.address, d.version, d.key.name)
		d.carriers = append(d.carriers, c.worker)
	}
	s.after(maxStaleness, func() { s.checkFresh(d, "staleness", maxStaleness) })
	s.after(pushTime, func() {
		if s.allIsWell(time.Now().Add(-2 * pushTime)) {
			s.checkFresh(d, "push", pushTime)
		}
	})
}

func (s *simulation) checkFresh(d *drop, check string, age time.Duration) {
	for _, in := range s.instances {
		// An instance that never reached a worker before it left can only reload.
		if age < maxStaleness && s.startedUnluckily(in) && d.written.Sub(in.joined) < pushTime {
			continue
		}
		if in.values != nil && in.read(d.key) < d.version && !s.cannotKnow(in, d) {
			s.fail(d.key.name, "%s: %s lacks version %d of %s, %v after it was confirmed",
				check, in.name, d.version, d.key.name, age)
		}
	}
}

// cannotKnow says whether a missed drop falls under one of the limits that the manual states.
func (s *simulation) cannotKnow(in *instance, d *drop) bool {
	f := s.fault
	duringFault := !f.began.IsZero() && d.confirmed.After(f.began) && d.written.Before(f.ended.Add(reconnectWait))
	onSameSide := func(w *worker) bool { return !f.blocks(path{from: host(w.address), to: in.name}) }
	if duringFault && f.hasSplitTheCluster() && !slices.ContainsFunc(d.carriers, onSameSide) {
		return true
	}

	return slices.ContainsFunc(s.workers, func(w *worker) bool {
		from, until := s.etcd.lastServed(w, d.confirmed)
		servedThen := !from.After(d.confirmed) && d.written.Sub(until) < track.SureFor
		if !servedThen || slices.Contains(in.seen, w.id) {
			return false
		}
		takeover := !w.dedicated && s.etcd.wasDedicatedAt(until)
		leftAsItStarted := takeover && in.joined.Sub(until).Abs() < track.SureFor && slices.Contains(d.carriers, w)
		// A worker that the instance has not seen also moves keys among those that it has.
		cameAndWent := duringFault && f.cutsFromEtcd(in) && until.Sub(from) < maxStaleness
		return leftAsItStarted || cameAndWent
	})
}

// checkDelivery keeps the promise from being met by confirming nothing.
func (s *simulation) checkDelivery(sender *instance, d *drop) {
	began := time.Now()
	s.after(pushTime, func() {
		if s.allIsWell(began) && sender.values != nil && d.confirmed.IsZero() {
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
			if !in.tracker.Serves(l.Address) || in.peer(l.Address).up() == nil {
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
