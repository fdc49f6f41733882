package simulation

import (
	"fmt"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/track"
)

const (
	linger = 35 * time.Second
	// firstLoad is how long an instance takes from reading etcd to loading a value. It must
	// be above maxWatchLag: a sender may use a worker that the new instance never saw listed until then.
	firstLoad = 50 * time.Millisecond
)

// An instance is a link.Pool with a cache. It has a value for every key, and loads
// it anew the moment that it is dropped, which gives a missed drop the most chances.
type instance struct {
	s          *simulation
	name       host
	started    time.Time
	tracker    *track.Tracker
	version    int
	follower   *follower
	peers      []*peer
	values     []value // by key; nil until the first load
	incomplete int     // the welcomes that said so
	routes     int     // how often they have changed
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
	s.every(track.CheckEvery, in.checkGaps)
}

func (in *instance) etcd() track.Etcd {
	return track.Etcd{Cluster: clusterID, Followed: in.follower.following}
}

func (in *instance) onRoster(r roster) {
	in.s.after(firstLoad, in.loadAll)
	in.tracker.SetRoster(r.listings, r.revision, time.Now())
	for _, p := range in.peers {
		if r.index(p.address) >= 0 {
			p.retryNow()
		} else if _, stillShared := in.s.etcd.entries[p.address]; stillShared {
			in.s.after(linger, p.retire)
		}
	}
	in.followTracker()
}

func (in *instance) loadAll() {
	if in.values != nil {
		return
	}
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
	if gaps := in.tracker.Gaps(in.etcd(), time.Now()); !gaps.None() {
		in.reloadIf(gaps.Stale, "a gap")
	}
	in.followTracker()
	return true
}

func (in *instance) dropAll() {
	in.reloadIf(func(string, time.Time) bool { return true }, "a legacy worker")
}

func (in *instance) reloadIf(stale func(key string, loaded time.Time) bool, cause string) {
	reloads := 0
	for i := range in.values {
		if k := &in.s.keys[i]; stale(k.name, in.values[i].loaded) {
			reloads++
			in.load(k)
			in.values[i].reloads++
		}
	}
	if reloads > 0 {
		in.s.log("%s reloads %d values for %s", in.name, reloads, cause)
	}
}

// followTracker is the second half of Pool.update.
func (in *instance) followTracker() {
	if in.version == in.tracker.Version() {
		return
	}
	in.version = in.tracker.Version()

	for _, p := range in.peers {
		if c := p.connection; c != nil && !in.tracker.Wants(p.address) {
			in.s.after(0, func() { c.close("no longer wanted") })
		}
	}
	for _, address := range in.tracker.Serving() {
		if in.peer(address) == nil {
			p := &peer{instance: in, address: address, wait: minRetryWait}
			in.peers = append(in.peers, p)
			p.retryAfter(0)
		}
	}
	in.routesChanged()
}

func (in *instance) peer(address string) *peer {
	if i := slices.IndexFunc(in.peers, func(p *peer) bool { return p.address == address }); i >= 0 {
		return in.peers[i]
	}
	return nil
}

func (in *instance) serves(address string) bool {
	return slices.Contains(in.tracker.Serving(), address)
}
