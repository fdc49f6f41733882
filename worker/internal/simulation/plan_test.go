package simulation

import (
	"fmt"
	"slices"
	"time"
)

const (
	maxWorkers   = 4
	maxInstances = 5
	// warmUp is how long the cluster runs before the fault.
	warmUp = 10 * time.Second
)

// plan sets up a cluster, its changes and one fault. It returns how long the run must last.
func (s *simulation) plan(seed uint64) time.Duration {
	s.keys = newKeys()
	s.etcd = newEtcd(s)
	s.fault = &fault{s: s, kind: kindOf(seed)}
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

	begins := s.between(warmUp+time.Second, warmUp+3*time.Second)
	lasts := s.between(100*time.Millisecond, 22*time.Second)
	s.after(begins-30*time.Millisecond, s.writeBurst)
	s.after(begins, func() { s.fault.begin(lasts) })

	end := begins + lasts + recoveryTime + 5*time.Second
	// The exact cost of a fault is promised only without changes. A partition has no exact cost.
	if s.fault.kind != partition && s.oneIn(3) {
		return end
	}

	// Some changes come in the same moment as the fault.
	if s.oneIn(3) {
		s.after(begins+s.between(-50*time.Millisecond, 50*time.Millisecond), s.change)
	}
	for range s.random.IntN(7) {
		s.after(s.between(begins-3*time.Second, begins+lasts+2*time.Second), s.change)
	}
	return end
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
	if s.oneIn(4) && len(s.instances) < maxInstances {
		s.startInstance()
		return
	}
	if time.Now().Before(s.lastChange.Add(pushTime)) {
		return
	}
	s.lastChange = time.Now()

	serving := s.serving()
	if len(serving) == 0 {
		return
	}
	w := pick(s, serving)
	canStop := !w.legacy && !w.leaving && !w.listedSince.IsZero()
	switch {
	case s.oneIn(5) && !w.dedicated:
		s.startWorker(workerOptions{address: s.newAddress(), dedicated: true})
	case s.oneIn(3) && len(serving) < maxWorkers:
		s.startWorker(workerOptions{address: s.newAddress(), dedicated: w.dedicated})
	case canStop:
		s.restart(w)
	}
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
func (s *simulation) startSuccessor(w *worker) *worker {
	o := w.workerOptions
	if s.oneIn(2) {
		o.address = s.newAddress()
	}
	s.writeBurst()
	return s.startWorker(o)
}
