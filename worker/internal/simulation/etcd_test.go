package simulation

import (
	"maps"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

const (
	clusterID  = 7
	leaseTime  = 8 * time.Second
	renewEvery = 2 * time.Second
	// expireEvery is how often etcd looks for leases that have run out.
	expireEvery = 500 * time.Millisecond
	// maxWatchLag is how long an event may take on a healthy watch.
	maxWatchLag = 40 * time.Millisecond
)

// etcd holds the listings of one app's workers.
type etcd struct {
	s         *simulation
	down      bool
	entries   map[string]entry // by address
	history   []roster         // every roster that there has been
	followers []*follower
}

type entry struct {
	lease     int64
	dedicated bool
	expires   time.Time
}

type roster struct {
	listings  []registry.Listing
	revision  int64
	since     time.Time
	dedicated bool
}

func (r roster) index(address string) int {
	return slices.IndexFunc(r.listings, func(l registry.Listing) bool { return l.Address == address })
}

func newEtcd(s *simulation) *etcd {
	e := &etcd{s: s, entries: map[string]entry{}, history: []roster{{revision: 1}}}
	s.every(expireEvery, func() bool {
		e.expire()
		return true
	})
	return e
}

func (e *etcd) roster() roster { return e.history[len(e.history)-1] }

// lastServed returns the last stretch of rosters with w in them that had begun by a time, or else the first.
func (e *etcd) lastServed(w *worker, by time.Time) (from, until time.Time) {
	serving := false
	for _, r := range e.history {
		listed := slices.Contains(r.listings, registry.Listing{Address: w.address, Lease: w.id})
		switch {
		case listed && !serving && (from.IsZero() || !r.since.After(by)):
			from, until, serving = r.since, time.Now(), true
		case !listed && serving:
			until, serving = r.since, false
		}
	}
	return from, until
}

// wasDedicatedAt says whether the roster that came into force at a time was one of dedicated workers.
func (e *etcd) wasDedicatedAt(at time.Time) bool {
	return slices.ContainsFunc(e.history, func(r roster) bool { return r.dedicated && r.since.Equal(at) })
}

func (e *etcd) answers(h host) bool { return !e.down && e.s.reaches(h, etcdHost) }

func (e *etcd) renew(address string, lease int64, dedicated bool) {
	isNew := e.entries[address].lease != lease
	e.entries[address] = entry{lease: lease, dedicated: dedicated, expires: time.Now().Add(leaseTime)}
	if isNew {
		e.publish("lists " + address)
	}
}

func (e *etcd) revoke(address string, lease int64) {
	if e.entries[address].lease == lease {
		delete(e.entries, address)
		e.publish("unlists " + address)
	}
}

func (e *etcd) expire() {
	for _, address := range slices.Sorted(maps.Keys(e.entries)) {
		if !e.down && time.Now().After(e.entries[address].expires) {
			delete(e.entries, address)
			e.publish("ends the lease of " + address)
		}
	}
}

// restart starts every lease's time anew, as etcd does.
func (e *etcd) restart() {
	e.down = false
	for address, entry := range e.entries {
		entry.expires = time.Now().Add(leaseTime)
		e.entries[address] = entry
	}
}

func (e *etcd) publish(change string) {
	var shared, dedicated []registry.Listing
	for _, address := range slices.Sorted(maps.Keys(e.entries)) {
		listing := registry.Listing{Address: address, Lease: e.entries[address].lease}
		if e.entries[address].dedicated {
			dedicated = append(dedicated, listing)
		} else {
			shared = append(shared, listing)
		}
	}

	r := roster{listings: dedicated, revision: e.roster().revision + 1, since: time.Now(), dedicated: len(dedicated) > 0}
	if len(dedicated) == 0 {
		r.listings = shared
	}
	e.history = append(e.history, r)
	e.s.log("etcd %s, at revision %d", change, r.revision)
	for _, f := range e.followers {
		if f.following {
			f.watch.send(func() { f.take(r) })
		}
	}
}

// A follower is a registry.Follower: one process's view of etcd.
type follower struct {
	etcd      *etcd
	watch     *pipe
	following bool
	roster    roster
	changed   func(roster)
}

func (e *etcd) follow(h host, changed func(roster)) *follower {
	f := &follower{etcd: e, watch: e.s.newPipe(etcdHost, h), changed: changed}
	f.watch.maxDelay = maxWatchLag
	e.followers = append(e.followers, f)
	e.s.after(0, f.read)
	return f
}

// read tries until etcd answers, and then watches from there.
func (f *follower) read() {
	s := f.etcd.s
	if !f.etcd.answers(f.watch.to) {
		s.after(s.between(250*time.Millisecond, time.Second), f.read)
		return
	}
	f.following = true
	f.take(f.etcd.roster())
}

func (f *follower) take(r roster) {
	if r.revision > f.roster.revision {
		f.roster = r
		f.changed(r)
	}
}

// checkWatch gives up the watch if etcd is out of reach.
func (f *follower) checkWatch() {
	if !f.following || f.etcd.answers(f.watch.to) {
		return
	}
	f.etcd.s.log("%s has lost etcd", f.watch.to)
	f.following = false
	if !f.etcd.down { // An etcd that stops has sent its last events.
		f.watch.discard()
	}
	f.read()
}
