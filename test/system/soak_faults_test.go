//go:build soak

package system

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/testkit"
)

// longFault outlasts a worker's lease and faultDelay, so that nothing is put right merely by the fault's end.
const longFault = faultDelay + 2*time.Second

// A fault is something that happens to a soak.
type fault struct {
	name string
	// cause undoes the fault before it returns the reloads that it may cost.
	cause func(*soak) allowance
	// delaysDrops says that drops may fail, or take faultDelay.
	delaysDrops bool
}

// soakFaults returns one round. Those that must cost no reload are followed by
// others of their kind for faultDelay, so that a late reload or a lost drop is not hidden.
func soakFaults() []fault {
	return []fault{
		{name: "a reader stalls", cause: stallAReader},
		{name: "workers restart at the same addresses", cause: restartWorkers(restartInPlace)},
		{name: "workers restart at new addresses", cause: restartWorkers(restartElsewhere)},
		{name: "connections come and go", cause: churnConnections},
		{name: "an instance's connection is cut and reset", cause: cutBriefly, delaysDrops: true},
		{name: "a member of etcd is cut off", cause: cutOffMember, delaysDrops: true},
		{name: "a worker is killed and returns", cause: killWorker, delaysDrops: true},
		{name: "an instance and a worker are cut apart", cause: cutInstance(testkit.BothWays), delaysDrops: true},
		{name: "a worker freezes and is replaced", cause: replaceFrozenWorker, delaysDrops: true},
		{name: "an instance cannot send to a worker", cause: cutInstance(testkit.ToTarget), delaysDrops: true},
		{name: "a worker freezes and wakes", cause: pauseWorker, delaysDrops: true},
		{name: "an instance cannot hear a worker", cause: cutInstance(testkit.FromTarget), delaysDrops: true},
		{name: "etcd's leader is killed", cause: killLeader, delaysDrops: true},
		{name: "all of etcd restarts", cause: restartEtcd, delaysDrops: true},
		{name: "a worker is cut from etcd", cause: cutWorkerFromEtcd, delaysDrops: true},
		{name: "an instance is cut from etcd", cause: cutInstanceFromEtcd, delaysDrops: true},
	}
}

// anyWorker returns one that may be stopped.
func (s *soak) anyWorker() *shopWorker { return s.workers[1+rand.N(len(s.workers)-1)] }

func (s *soak) anyInstance() *instance { return s.instances[rand.N(shopInstances)] }

// findNewKeys shows that detection goes on for an instance.
func (s *soak) findNewKeys(in *instance) {
	s.t.Helper()
	prefix := fmt.Sprint("busy", rand.Int(), "/")
	testkit.Eventually(s.t, "new keys are found", func() bool { return allHot(in.Client, prefix) })
}

// holdFault lets longFault pass, in which detection must go on for an instance.
func (s *soak) holdFault(in *instance) {
	s.t.Helper()
	over := time.After(longFault)
	s.findNewKeys(in)
	<-over
}

func restartWorkers(restart func(*shop, *shopWorker)) func(*soak) allowance {
	return func(s *soak) allowance {
		for _, w := range slices.Clone(s.workers[1:]) {
			w.Signal(syscall.SIGTERM)
			s.findNewKeys(s.anyInstance())
			testkit.Must(s.t, w.Wait())
			restart(s.shop, w)
		}
		return allowance{}
	}
}

func killWorker(s *soak) allowance {
	w := s.anyWorker()

	// A crash rarely falls between confirming a drop and pushing it, so here it seems to for one instance.
	unlucky := s.anyInstance()
	w.proxy.PartitionCaller(unlucky.name, testkit.FromTarget)
	time.Sleep(time.Second)
	w.Kill()
	w.proxy.Reset(unlucky.name)

	s.findNewKeys(s.anyInstance())
	s.restartWorker(w)
	return s.crashCost(s.share(w))
}

func replaceFrozenWorker(s *soak) allowance {
	w := s.anyWorker()
	w.Signal(syscall.SIGSTOP)
	s.findNewKeys(s.anyInstance())
	w.Kill()

	// If its listing outlasts its successor's start, it may have had any key.
	s.addWorker()
	s.forgetWorker(w)
	return s.leaseEndCost(s.keys)
}

func pauseWorker(s *soak) allowance {
	w := s.anyWorker()
	w.Signal(syscall.SIGSTOP)
	s.holdFault(s.anyInstance())
	w.Signal(syscall.SIGCONT)
	return s.leaseEndCost(s.share(w))
}

func cutInstance(direction testkit.Direction) func(*soak) allowance {
	return func(s *soak) allowance {
		in := s.anyInstance()
		w := s.anyWorker()
		start := time.Now()
		w.proxy.PartitionCaller(in.name, direction)
		s.holdFault(in)
		w.proxy.Reset(in.name)
		s.awaitConnected()
		return partitionCost(in, s.share(w), start)
	}
}

// cutBriefly loses some drops on their way, which the worker must send again.
func cutBriefly(s *soak) allowance {
	in := s.anyInstance()
	w := s.anyWorker()
	w.proxy.PartitionCaller(in.name, testkit.BothWays)
	time.Sleep(3 * time.Second)
	w.proxy.Reset(in.name)
	return allowance{}
}

func cutInstanceFromEtcd(s *soak) allowance {
	in := s.anyInstance()
	in.etcd.partition()
	s.holdFault(in)
	in.etcd.reset()
	return allowance{}
}

func cutWorkerFromEtcd(s *soak) allowance {
	w := s.anyWorker()
	w.etcd.partition()
	s.holdFault(s.anyInstance())
	w.etcd.reset()
	return allowance{}
}

func cutOffMember(s *soak) allowance {
	member := s.etcd.Members[rand.N(len(s.etcd.Members))]
	member.CutOff()
	s.holdFault(s.anyInstance())
	member.Heal()
	return allowance{}
}

func killLeader(s *soak) allowance {
	leader := s.etcd.Leader()
	leader.Kill()
	s.findNewKeys(s.anyInstance())
	s.etcd.Leader() // waits for the next
	leader.Start()
	return allowance{}
}

func restartEtcd(s *soak) allowance {
	for _, member := range s.etcd.Members {
		member.Kill()
	}
	s.holdFault(s.anyInstance())
	for _, member := range s.etcd.Members {
		member.Start()
	}
	return allowance{}
}

// stallAReader has the steady worker push large frames until it gives up on a peer that reads none.
func stallAReader(s *soak) allowance {
	slowReaders := func() float64 { return s.steady.Metric("hotkey_disconnects_total", "slow_reader") }
	before := slowReaders()
	stalled := testkit.Join(s.t, s.steady.Address, "shop")
	testkit.Eventually(s.t, "the worker has closed the stalled connection", func() bool {
		for range 50 {
			drop := link.Drop{Key: fmt.Sprintf("edited%04000d", rand.Int()), Invalidate: true}
			testkit.Must(s.t, s.auditor.conn.Send(drop.Frame("shop")))
		}
		testkit.Must(s.t, s.auditor.conn.Deliver(s.t.Context(), nil))
		return slowReaders() > before
	})
	testkit.Must(s.t, stalled.Close())
	return allowance{}
}

// churnConnections brings endless app names, and connections that stop half way.
func churnConnections(s *soak) allowance {
	const peers = 50
	const halfFrame = "\x22\xff\x7fhalf"
	for i := range peers {
		peer := testkit.Join(s.t, s.steady.Address, fmt.Sprint("app", s.step*peers+i))
		_, err := peer.Write([]byte(halfFrame))
		testkit.Must(s.t, err)
		if i > 0 { // The first is left for the worker to close.
			testkit.Must(s.t, peer.Close())
		}
	}

	testkit.Must(s.t, startClient(s.t, client.Config{Endpoints: s.etcdURLs}).Close())
	testkit.Dial(s.t, s.steady.Address, "").Refusal() // It never says hello.
	return allowance{}
}
