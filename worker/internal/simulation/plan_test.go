package simulation

import (
	"fmt"
	"slices"
	"time"
)

const (
	maxWorkers   = 4
	maxInstances = 5
	// minLife is how long a worker runs before it is stopped. An instance that is cut
	// off for less than that is sure to see it listed.
	minLife = 10 * time.Second
)

// plan sets up a cluster, its changes and one fault. It returns how long the run must last.
func (s *simulation) plan(seed uint64) time.Duration {
	s.keys = newKeys()
	s.etcd = newEtcd(s)
	s.fault = &fault{s: s, kind: kinds()[seed%uint64(len(kinds()))]}
	for range 1 + s.random.IntN(3) {
		s.startWorker(workerOptions{address: s.newAddress()})
	}
	for range 2 {
		s.after(s.between(minDelay, time.Second), s.startInstance)
	}
	s.after(time.Second, func() {
		s.every(writeEvery, func() bool {
			s.write()
			return true
		})
	})

	begins := s.between(minLife+time.Second, minLife+3*time.Second)
	lasts := s.between(100*time.Millisecond, 22*time.Second)
	s.after(begins-30*time.Millisecond, s.writeBurst)
	s.after(begins, func() { s.fault.begin(lasts) })

	// Some changes come in the same moment as the fault.
	if s.oneIn(3) {
		s.after(begins+s.between(-50*time.Millisecond, 50*time.Millisecond), s.change)
	}
	for range s.random.IntN(7) {
		s.after(s.between(begins-3*time.Second, begins+lasts+2*time.Second), s.change)
	}
	return begins + lasts + recoveryTime + 5*time.Second
}

// newAddress returns an address that sorts anywhere among the others.
func (s *simulation) newAddress() string {
	s.addresses++
	return fmt.Sprintf("worker-%c%d", 'a'+s.random.IntN(26), s.addresses)
}

// serving returns the running workers of the group that serves the app.
func (s *simulation) serving() []*worker {
	running := slices.DeleteFunc(slices.Clone(s.workers), func(w *worker) bool { return w.exited })
	dedicated := slices.ContainsFunc(running, func(w *worker) bool { return w.dedicated })
	return slices.DeleteFunc(running, func(w *worker) bool { return w.dedicated != dedicated })
}

// change makes one ordinary change. As under a rolling update, one worker changes at a time.
func (s *simulation) change() {
	s.writeBurst()
	if s.fault.hasChangedUnnoticed() {
		return
	}
	if s.oneIn(4) && len(s.instances) < maxInstances {
		s.startInstance()
		return
	}
	if time.Now().Before(s.lastChange.Add(pushTime)) || !s.fault.allowsWorkerChanges() {
		return
	}
	s.lastChange = time.Now()

	serving := s.serving()
	if len(serving) == 0 {
		return
	}
	w := pick(s, serving)
	canStop := !w.legacy && !w.leaving && !w.listedSince.IsZero() && time.Since(w.listedSince) > minLife
	switch {
	case s.oneIn(5) && !w.dedicated && s.allowsTakeover(serving):
		s.fault.noteSwitch()
		s.startWorker(workerOptions{address: s.newAddress(), dedicated: true})
	case s.oneIn(3) && len(serving) < maxWorkers:
		s.startWorker(workerOptions{address: s.newAddress(), dedicated: w.dedicated})
	case canStop:
		s.restart(w)
	}
}

// allowsTakeover leaves out two cases in which an instance can never learn of a shared worker that carries a drop.
func (s *simulation) allowsTakeover(shared []*worker) bool {
	// An instance that has lost etcd would miss a worker that serves for only a moment.
	isNew := func(w *worker) bool { return w.listedSince.IsZero() || time.Since(w.listedSince) < 3*time.Second }
	if s.fault.near() && slices.ContainsFunc(shared, isNew) {
		return false
	}
	// As etcd returns, an instance that starts can hear of the takeover a second before the others.
	return s.fault.kind != etcdDown || !s.fault.near() || time.Since(s.fault.ended) > time.Second
}

func (s *simulation) restart(w *worker) {
	s.lastChange = time.Now().Add(time.Hour) // until the successor has started
	w.stop(func() {
		s.after(s.between(100*time.Millisecond, 3*time.Second), func() {
			s.lastChange = time.Now()
			s.startSuccessor(w)
		})
	})
}

// startSuccessor starts a worker in place of w, at its address or at another.
func (s *simulation) startSuccessor(w *worker) {
	o := w.workerOptions
	if s.oneIn(2) {
		o.address = s.newAddress()
	}
	s.writeBurst()
	s.startWorker(o)
}
