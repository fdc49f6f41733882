// Package lost tells the workers that have died from those that were stopped.
//
// Either kind vanishes from etcd in the same way. But a worker that is stopped
// takes its entry out while the entry's lease still has time, and the entry of
// a dead one stays until the lease has run out:
//
//	stopped:  renew ... renew ... gone ............ (end of the lease)
//	dead:     renew ... renew ..................... end of the lease, gone
//
// The caller supplies the time and the ends of the leases. There is no I/O.
package lost

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

const (
	// ShownFor is how long a lost worker is listed, unless it comes back.
	ShownFor = 15 * time.Minute

	maxWorkers = 1000
)

// A Worker is one whose lease has run out.
type Worker struct {
	Name    string
	Group   string
	Address string
	Since   time.Time
}

// A Finder finds the lost workers among those that leave etcd. It is safe for concurrent use.
type Finder struct {
	mu         sync.Mutex
	registered map[string]registration // by key in etcd
	lost       []Worker                // the latest last
}

type registration struct {
	entry    registry.Entry
	leaseEnd time.Time // zero until it is known
}

// NewFinder returns a Finder that knows of no worker.
func NewFinder() *Finder {
	return &Finder{registered: map[string]registration{}}
}

// Note takes in a change to registry.Workers.
func (f *Finder) Note(e registry.Entry, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()

	key := registry.Workers.Key(e.Scope, e.Name)
	if !e.Deleted {
		f.registered[key] = registration{entry: e}
		f.lost = slices.DeleteFunc(f.lost, func(w Worker) bool { return w.Name == e.Name || w.Address == e.Value })
		return
	}

	gone := f.registered[key]
	delete(f.registered, key)
	ranOut := !gone.leaseEnd.IsZero() && !now.Before(gone.leaseEnd)
	if !ranOut || f.isRegistered(gone.entry.Value) {
		return
	}
	f.lost = append(f.lost, Worker{Name: e.Name, Group: e.Scope, Address: gone.entry.Value, Since: now})
	if len(f.lost) > maxWorkers {
		f.lost = f.lost[1:]
	}
}

// isRegistered finds a successor, which can take the address under another name before the old entry is gone.
func (f *Finder) isRegistered(address string) bool {
	for _, r := range f.registered {
		if r.entry.Value == address {
			return true
		}
	}
	return false
}

// Leases returns the leases of the registered workers.
func (f *Finder) Leases() []int64 {
	f.mu.Lock()
	defer f.mu.Unlock()

	leases := map[int64]bool{}
	for _, r := range f.registered {
		if r.entry.Lease != 0 {
			leases[r.entry.Lease] = true
		}
	}
	return slices.Sorted(maps.Keys(leases))
}

// SetLeaseEnd notes the earliest time at which a lease can run out.
func (f *Finder) SetLeaseEnd(lease int64, end time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()

	for key, r := range f.registered {
		if r.entry.Lease == lease {
			r.leaseEnd = end
			f.registered[key] = r
		}
	}
}

// List returns the workers that were lost within ShownFor, by name.
func (f *Finder) List(now time.Time) []Worker {
	f.mu.Lock()
	defer f.mu.Unlock()

	f.lost = slices.DeleteFunc(f.lost, func(w Worker) bool { return now.Sub(w.Since) >= ShownFor })
	return slices.SortedFunc(slices.Values(f.lost), func(a, b Worker) int { return cmp.Compare(a.Name, b.Name) })
}
