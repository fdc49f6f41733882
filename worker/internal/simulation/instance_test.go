package simulation

import (
	"fmt"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/track"
)

const (
	linger = 35 * time.Second
	// firstLoad is how long an instance takes from reading etcd to loading a value.
	firstLoad = time.Millisecond
)

// An instance is a link.Pool with a cache. It has a value for every key, and loads
// it anew the moment that it is dropped, which gives a missed drop the most chances.
type instance struct {
	s          *simulation
	name       host
	started    time.Time
	joined     time.Time // when it first read etcd
	tracker    *track.Tracker
	gaps       track.Gaps
	version    int
	follower   *follower
	peers      []*peer
	seen       []int64 // the IDs of the workers that it has seen serving
	values     []value // by key; nil until the first load
	incomplete int     // the welcomes that said so
	routes     routes
	waiting    []*drop // until the routes change
}

type value struct {
	version int
	loaded  time.Time
	reloads int // those that no write has caused
}

func (s *simulation) startInstance() {
	in := &instance{
		s:       s,
		name:    host(fmt.Sprint("instance", 1+len(s.instances))),
		started: time.Now(),
		tracker: track.New(time.Now(), s.random.Uint32()),
	}
	s.log("%s starts", in.name)
	s.instances = append(s.instances, in)
	in.follower = s.etcd.follow(in.name, in.onRoster)
	in.gaps, _ = in.tracker.Check(time.Now())
	s.every(track.CheckEvery, in.checkGaps)
}

func (in *instance) onRoster(r roster) {
	if in.joined.IsZero() {
		in.joined = time.Now()
		in.s.after(firstLoad, in.loadAll)
	}
	in.tracker.SetRoster(r.listings, r.revision, time.Now())
	for _, p := range in.peers {
		if _, stillShared := in.s.etcd.entries[p.address]; stillShared && r.index(p.address) < 0 {
			in.s.after(linger, p.retire)
		}
	}
	in.followTracker()
}

func (in *instance) loadAll() {
	for _, k := range in.s.keys {
		in.values = append(in.values, value{version: k.version, loaded: time.Now()})
	}
}

func (in *instance) load(k *key) {
	if in.values != nil {
		in.values[k.index].version = k.version
		in.values[k.index].loaded = time.Now()
	}
}

func (in *instance) checkGaps() (again bool) {
	if in.s.fault.freezes(in) {
		return true
	}
	in.gaps, _ = in.tracker.Check(time.Now())
	if in.gaps.Quiet(time.Now()) {
		return true
	}

	reloads := 0
	for i := range in.values {
		if in.reloadIfStale(&in.s.keys[i]) {
			reloads++
		}
	}
	if reloads > 0 {
		in.s.log("%s reloads %d values", in.name, reloads)
	}
	return true
}

func (in *instance) reloadIfStale(k *key) (reloaded bool) {
	v := &in.values[k.index]
	if !in.gaps.Stale(k.name, v.loaded, time.Now()) {
		return false
	}
	in.s.logKey(k.name, "%s reloads %s", in.name, k.name)
	in.load(k)
	v.reloads++
	return true
}

// read returns the version of a key that the instance serves.
func (in *instance) read(k *key) int {
	in.reloadIfStale(k)
	return in.values[k.index].version
}

// followTracker is the second half of Pool.update.
func (in *instance) followTracker() {
	if in.version == in.tracker.Version() {
		return
	}
	in.version = in.tracker.Version()

	for _, p := range in.peers {
		if c := p.connection; c != nil && !c.isWanted() {
			in.s.after(0, func() { c.close("no longer wanted") })
		}
	}
	for _, l := range in.tracker.Serving() {
		p := in.peer(l.Address)
		if p == nil {
			p = &peer{instance: in, address: l.Address, wait: minRetryWait}
			in.peers = append(in.peers, p)
		}
		if p.lease != l.Lease {
			p.lease = l.Lease
			p.listedAt = time.Now()
			p.retryNow()
		}
		in.seen = append(in.seen, l.Lease)
	}
	in.publishRoutes()
}

func (in *instance) peer(address string) *peer {
	if i := slices.IndexFunc(in.peers, func(p *peer) bool { return p.address == address }); i >= 0 {
		return in.peers[i]
	}
	return nil
}
