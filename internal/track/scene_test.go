package track

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

const (
	ourCluster = 7
	sceneKeys  = 60
	sceneTick  = 50 * time.Millisecond
)

// A process is a worker as the instance meets it.
type process struct {
	welcome    *proto.Welcome // nil for a legacy worker
	unsureFrom time.Time      // zero while it renews its listing
	leaving    bool
	silent     bool // it neither answers nor closes
	refuses    bool
	relays     bool
	accepted   uint64 // the number of its last drop
}

// A scene is one instance that reads every key all the time, and reloads each value as soon as it
// is dropped. It pings on each whole second, and connects whenever it can. Times are in seconds.
type scene struct {
	t       *testing.T
	tracker *Tracker
	start   time.Time
	now     time.Time

	followsEtcd bool
	leases      map[string]int64 // etcd's listings, by address
	revision    int64
	lastID      int64

	processes map[string]*process
	connected map[string]bool
	loaded    map[string]time.Time
	reloads   map[string][]float64
	missed    map[string]time.Time // when a drop of a loaded value was confirmed
	gaps      Gaps
	frozen    bool // nothing runs in the instance but reads
}

// newScene returns a scene at time 0, with workers at these addresses that have long been heard.
func newScene(t *testing.T, addresses ...string) *scene {
	start := time.Unix(1_700_000_000, 0)
	s := &scene{
		t:           t,
		start:       start,
		now:         start.Add(-time.Minute),
		followsEtcd: true,
		leases:      map[string]int64{},
		processes:   map[string]*process{},
		connected:   map[string]bool{},
		loaded:      map[string]time.Time{},
		reloads:     map[string][]float64{},
		missed:      map[string]time.Time{},
	}
	s.tracker = New(s.now, 1)
	for i := range sceneKeys {
		s.loaded[fmt.Sprint("key", i)] = s.now
	}
	for _, address := range addresses {
		s.startWorker(address)
	}
	s.at(0)
	return s
}

// at lets time pass until then, and returns the scene for what happens next.
func (s *scene) at(seconds float64) *scene {
	end := s.start.Add(time.Duration(seconds * float64(time.Second)).Round(sceneTick))
	for s.now.Before(end) {
		s.now = s.now.Add(sceneTick)
		if !s.frozen {
			s.work()
		}
		s.readAll()
	}
	return s
}

func (s *scene) work() {
	s.connect()
	if s.now.Sub(s.start)%time.Second == 0 {
		s.pingAll()
	}
	if s.now.Sub(s.start)%CheckEvery == 0 {
		s.gaps, _ = s.tracker.Check(s.now)
	}
}

func (s *scene) seconds() float64 { return s.now.Sub(s.start).Seconds() }

// readAll fails the test if it is served a value whose drop was confirmed 10 s ago.
func (s *scene) readAll() {
	for key, loaded := range s.loaded {
		if s.gaps.Stale(key, loaded, s.now) {
			s.loaded[key] = s.now
			s.reloads[key] = append(s.reloads[key], s.seconds())
			delete(s.missed, key)
		}
		if confirmed, found := s.missed[key]; found && s.now.Sub(confirmed) >= 10*time.Second {
			s.t.Fatalf("at %v s, %s still has the value from before its drop", s.seconds(), key)
		}
	}
}

// miss has a sender confirm drops of these keys, which never reach the instance.
func (s *scene) miss(keys shard) {
	for key := range s.loaded {
		if _, found := s.missed[key]; !found && proto.Shard(key, keys.n) == keys.index {
			s.missed[key] = s.now
		}
	}
}

func (s *scene) connect() {
	for _, address := range slices.Sorted(maps.Keys(s.processes)) {
		p := s.processes[address]
		if s.connected[address] && !s.tracker.Connected(address) {
			s.disconnect(address)
		}
		if s.connected[address] || p.silent || p.refuses || !s.tracker.Serves(address) {
			continue
		}
		if s.tracker.Welcome(address, p.welcome, ourCluster, s.now) == nil {
			s.connected[address] = true
			s.ping(address)
		}
	}
}

func (s *scene) disconnect(address string) {
	if s.connected[address] {
		delete(s.connected, address)
		s.tracker.Disconnected(address, false, s.now)
	}
}

// refuse resets the connections to some workers, and keeps the instance from making new ones.
func (s *scene) refuse(addresses ...string) {
	for _, address := range addresses {
		s.processes[address].refuses = true
		s.disconnect(address)
	}
}

// loseEtcd cuts the instance and some workers from etcd. The workers stay sure for a while.
func (s *scene) loseEtcd(addresses ...string) {
	s.followsEtcd = false
	for _, address := range addresses {
		s.processes[address].relays = false
		s.processes[address].unsureFrom = s.now.Add(SureFor)
	}
}

// healAll ends every cut, and has the instance read etcd again.
func (s *scene) healAll() {
	for _, p := range s.processes {
		*p = process{welcome: p.welcome, relays: true}
	}
	s.followsEtcd = true
	s.tracker.SetRoster(s.listings(), s.revision, s.now)
}

func (s *scene) pingAll() {
	for _, address := range slices.Sorted(maps.Keys(s.connected)) {
		s.ping(address)
	}
}

func (s *scene) ping(address string) {
	p := s.processes[address]
	if p.silent {
		return
	}
	if p.welcome == nil {
		s.tracker.Pong(address, s.now, nil, s.followsEtcd, s.now)
		return
	}

	renewed := p.unsureFrom.IsZero() || s.now.Before(p.unsureFrom)
	status := &proto.Status{Listed: new(renewed && !p.leaving), Leaving: &p.leaving, Accepted: &p.accepted}
	if p.relays {
		status.Roster = &proto.Roster{Revision: new(s.revision)}
		for _, l := range s.listings() {
			status.Roster.Workers = append(status.Roster.Workers, &proto.Listing{Address: &l.Address, Lease: &l.Lease})
		}
	}
	s.tracker.Pong(address, s.now, status, s.followsEtcd, s.now)
}

func (s *scene) listings() (listings []registry.Listing) {
	for _, address := range slices.Sorted(maps.Keys(s.leases)) {
		listings = append(listings, registry.Listing{Address: address, Lease: s.leases[address]})
	}
	return listings
}

// publish makes a new revision of the listings, which the instance reads if it follows etcd.
func (s *scene) publish() {
	s.revision++
	if s.followsEtcd {
		s.tracker.SetRoster(s.listings(), s.revision, s.now)
	}
}

func (s *scene) list(address string, lease int64) {
	s.leases[address] = lease
	s.publish()
}

func (s *scene) unlist(address string) {
	delete(s.leases, address)
	s.publish()
}

// run puts a process at an address without listing it.
func (s *scene) run(address string, cluster uint64) *process {
	s.lastID++
	welcome := &proto.Welcome{Worker: new(workerID(s.lastID)), Cluster: &cluster, Complete: new(true)}
	s.processes[address] = &process{welcome: welcome, relays: cluster == ourCluster}
	return s.processes[address]
}

func (s *scene) startWorker(address string) {
	s.list(address, s.run(address, ourCluster).welcome.GetWorker())
}

func (s *scene) startLegacy(address string) {
	s.lastID++
	s.processes[address] = &process{}
	s.list(address, s.lastID)
}

// listByHand starts worker "a", with a listing that has no lease.
func (s *scene) listByHand() {
	s.run("a", ourCluster)
	s.list("a", 0)
}

// stop takes a worker through a graceful stop, which lasts for a second.
func (s *scene) stop(address string) {
	s.processes[address].leaving = true
	s.unlist(address)
	s.at(s.seconds() + 1)
	s.sayGoodbye(address)
}

func (s *scene) sayGoodbye(address string) {
	if s.connected[address] && !s.processes[address].silent {
		delete(s.connected, address)
		s.tracker.Disconnected(address, true, s.now)
	}
	s.kill(address)
}

func (s *scene) kill(address string) {
	s.disconnect(address)
	delete(s.processes, address)
}

// cut silences a worker, and lets the 5 s pass after which the instance gives up the connection.
func (s *scene) cut(addresses ...string) {
	for _, address := range addresses {
		s.processes[address].silent = true
	}
	s.at(s.seconds() + 5)
	for _, address := range addresses {
		s.disconnect(address)
	}
}

func (s *scene) heal(address string) { s.processes[address].silent = false }

// A reload is one load of each key in some shards. It is spread over the second that begins at from.
type reload struct {
	from   float64
	shards []shard
}

func reloadOf(from float64, shards ...shard) reload { return reload{from: from, shards: shards} }

// expect checks that the values have been loaded anew exactly as given.
func (s *scene) expect(want ...reload) {
	s.t.Helper()
	for _, key := range slices.Sorted(maps.Keys(s.loaded)) {
		var times []float64
		for _, r := range want {
			if slices.ContainsFunc(r.shards, func(sh shard) bool { return proto.Shard(key, sh.n) == sh.index }) {
				times = append(times, r.from)
			}
		}

		got := s.reloads[key]
		matches := len(got) == len(times)
		for i := 0; matches && i < len(got); i++ {
			// A repeated reload is counted from the one before, so their spreads add up.
			matches = times[i] <= got[i] && got[i] <= times[i]+float64(i+1)
		}
		if !matches {
			s.t.Fatalf("%s was reloaded at %v, want from %v", key, got, times)
		}
	}
}
