package simulation

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

type kind string

const (
	noFault             kind = "no fault"
	crash               kind = "a worker crashes"
	freeze              kind = "a worker freezes"
	slowLoop            kind = "a worker answers pings but does not push"
	instanceFreezes     kind = "an instance freezes"
	reset               kind = "connections are reset"
	cutFromWorker       kind = "an instance is cut from a worker"
	instanceCutFromEtcd kind = "an instance is cut from etcd"
	workerCutFromEtcd   kind = "a worker is cut from etcd"
	etcdDown            kind = "etcd is down"
	partition           kind = "the network is partitioned"
	overflow            kind = "a drop log overflows while an instance is away"
	legacyWorker        kind = "a legacy worker joins"
)

// kindOf gives every third seed a partition, which has the most ways to go wrong.
func kindOf(seed uint64) kind {
	if seed%3 == 0 {
		return partition
	}
	others := []kind{
		noFault, crash, freeze, slowLoop, instanceFreezes, reset, cutFromWorker,
		instanceCutFromEtcd, workerCutFromEtcd, etcdDown, overflow, legacyWorker,
	}
	return others[seed/3%uint64(len(others))]
}

// A fault is the one thing that goes wrong in a run.
type fault struct {
	s    *simulation
	kind kind

	began, ended time.Time
	worker       *worker
	successor    *worker // of a worker that has crashed
	instance     *instance

	cuts      []path
	smallSide []host // those that are cut from all the others
	refuses   bool   // a cut resets connections and refuses new ones, instead of losing packets
}

func (f *fault) active() bool { return !f.began.IsZero() && time.Now().Before(f.ended) }

func (f *fault) near() bool { return !f.began.IsZero() && time.Since(f.ended) < recoveryTime }

// hasSplitTheCluster says whether a partition has left every listed worker on the small side, and
// the other side has then found workers of its own. The small side sees only an outage of etcd.
func (f *fault) hasSplitTheCluster() bool {
	onEtcdsSide := func(l registry.Listing) bool { return !slices.Contains(f.smallSide, host(l.Address)) }
	cutOff := false
	// The small side may have yet to hear of the latest rosters.
	for _, r := range f.s.rostersSince(f.began.Add(-maxWatchLag)) {
		hasOwnWorker := slices.ContainsFunc(r.listings, onEtcdsSide)
		if cutOff && hasOwnWorker {
			return f.kind == partition
		}
		cutOff = cutOff || (!hasOwnWorker && !r.since.After(f.began))
	}
	return false
}

func (f *fault) blocks(p path) bool {
	crosses := slices.Contains(f.smallSide, p.from) != slices.Contains(f.smallSide, p.to)
	return crosses || slices.Contains(f.cuts, p)
}

func (f *fault) workerMemory() int64 {
	if f.kind == overflow {
		return 4 << 10 // for about twenty drops
	}
	return ampleMemory
}

func (f *fault) cutsFromEtcd(in *instance) bool {
	return f.kind == etcdDown || f.blocks(path{from: in.name, to: etcdHost}) || f.blocks(path{from: etcdHost, to: in.name})
}

func (f *fault) freezes(in *instance) bool {
	return f.kind == instanceFreezes && f.active() && f.instance == in
}

func (f *fault) begin(lasts time.Duration) {
	s := f.s
	if f.kind == noFault {
		return
	}
	if len(s.serving()) == 0 {
		s.after(time.Second, func() { f.begin(max(lasts-time.Second, pushTime)) })
		return
	}

	f.worker = pick(s, s.serving())
	f.instance = pick(s, s.instances)
	f.began = time.Now()
	f.ended = f.began.Add(lasts)
	f.strike()
	s.log("FAULT: %s, for %v (worker %s, %s, cuts %v, small side %v, refusing %v)",
		f.kind, f.ended.Sub(f.began), f.worker.address, f.instance.name, f.cuts, f.smallSide, f.refuses)

	f.breakConnections()
	s.after(time.Until(f.ended), f.end)
}

func (f *fault) strike() {
	s := f.s
	worker := host(f.worker.address)
	instance := f.instance.name
	switch f.kind {
	case crash:
		f.crash()
	case freeze:
		f.smallSide = []host{worker}
	case instanceFreezes:
		f.smallSide = []host{instance}
	case slowLoop:
		f.worker.slowLoop = true
	case reset:
		f.ended = f.began
		for _, c := range s.connections() {
			if !s.oneIn(3) {
				c.reset()
			}
		}
	case cutFromWorker:
		f.cutBetween(instance, worker)
	case overflow:
		f.ended = f.began.Add(harmless)
		f.cuts = []path{{from: worker, to: instance}}
		f.refuses = true
		for range 5 {
			s.after(s.between(0, harmless), s.writeBurst)
		}
	case instanceCutFromEtcd:
		f.cutBetween(instance, etcdHost)
	case workerCutFromEtcd:
		f.cutBetween(worker, etcdHost)
	case etcdDown:
		s.etcd.down = true
		f.refuses = true
	case partition:
		f.partition()
	case legacyWorker:
		f.addLegacyWorker()
	}
}

func (f *fault) crash() {
	f.worker.exit()
	if f.worker.leaving { // Its successor is already planned.
		return
	}
	if never := len(f.s.serving()) > 0 && f.s.oneIn(4); !never {
		f.s.after(time.Until(f.ended), func() { f.successor = f.s.startSuccessor(f.worker) })
	}
}

func (f *fault) cutBetween(a, b host) {
	there := path{from: a, to: b}
	back := path{from: b, to: a}
	f.cuts = pick(f.s, [][]path{{there}, {back}, {there, back}})
	f.refuses = f.s.oneIn(3)
}

// partition cuts one instance, and any of the other instances and workers, from etcd and the rest.
func (f *fault) partition() {
	s := f.s
	f.refuses = s.oneIn(2)
	for _, in := range s.instances {
		if in == f.instance || s.oneIn(4) {
			f.smallSide = append(f.smallSide, in.name)
		}
	}

	for _, w := range s.serving() {
		if s.oneIn(2) {
			f.smallSide = append(f.smallSide, host(w.address))
		}
	}

	// The small side never learns of this one.
	if life := time.Until(f.ended) - 2*time.Second; life > 0 && s.oneIn(2) {
		s.lastChange = time.Now()
		visitor := s.startWorker(workerOptions{address: s.newAddress(), dedicated: f.worker.dedicated})
		s.after(life, func() {
			if !visitor.leaving {
				visitor.stop(func() {})
			}
		})
	}
}

// addLegacyWorker starts one, resets a connection to it, and stops it.
func (f *fault) addLegacyWorker() {
	s := f.s
	f.worker = s.startWorker(workerOptions{address: s.newAddress(), dedicated: f.worker.dedicated, legacy: true})
	s.after(time.Until(f.ended)/2, func() {
		if c := f.instance.peer(f.worker.address).up(); c != nil {
			c.reset()
		}
	})
	s.after(time.Until(f.ended), func() {
		s.writeBurst()
		f.worker.stop(func() {})
	})
}

// breakConnections has each process notice a cut when it really would.
func (f *fault) breakConnections() {
	s := f.s
	for _, follower := range s.etcd.followers {
		if f.refuses {
			follower.checkWatch()
		} else {
			s.after(s.between(3*time.Second, 6*time.Second), follower.checkWatch)
		}
	}
	for _, c := range s.connections() {
		if f.refuses && !s.reaches(c.up.from, c.up.to) {
			c.reset()
		}
	}
}

func (f *fault) end() {
	f.s.log("the fault ends")
	f.worker.slowLoop = false
	if f.kind == etcdDown {
		f.s.etcd.restart()
	}
	f.s.resume()
}
