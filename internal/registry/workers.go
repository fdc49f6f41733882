package registry

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A Roster is the registered workers, built up from entries of Workers.
type Roster struct {
	entries  map[string]Entry
	revision int64
}

// RosterSources returns what a Roster needs to follow for one app.
func RosterSources(app string) []Source {
	if app == DefaultGroup {
		return []Source{Workers.Of(app)}
	}
	return []Source{Workers.Of(app), Workers.Of(DefaultGroup)}
}

// Note applies a change to Workers.
func (r *Roster) Note(e Entry) {
	if r.entries == nil {
		r.entries = map[string]Entry{}
	}
	r.revision = e.Revision
	if e.Deleted || e.Value == "" {
		delete(r.entries, e.key)
	} else {
		r.entries[e.key] = e
	}
}

// Group returns the addresses registered in a worker group, sorted so that all clients route a key alike.
func (r *Roster) Group(group string) (addresses []string) {
	for _, e := range r.entries {
		if e.Scope == group {
			addresses = append(addresses, e.Value)
		}
	}
	slices.Sort(addresses)
	return slices.Compact(addresses)
}

// Serving returns the app's own workers if it has any, and otherwise those of DefaultGroup.
func (r *Roster) Serving(app string) []string {
	if own := r.Group(app); len(own) > 0 {
		return own
	}
	return r.Group(DefaultGroup)
}

// A Listing is a worker's entry in etcd.
type Listing struct {
	Address string
	Lease   int64 // 0 if it has none
}

// Listings is Serving with each worker's lease. It also returns the revision of the roster's latest change.
func (r *Roster) Listings(app string) (listings []Listing, revision int64) {
	group := app
	if len(r.Group(app)) == 0 {
		group = DefaultGroup
	}

	// An address can be listed under two names. The later entry is the living process's.
	latest := map[string]Entry{}
	revision = r.revision
	for _, e := range r.entries {
		revision = max(revision, e.Revision)
		if e.Scope == group && e.Revision >= latest[e.Value].Revision {
			latest[e.Value] = e
		}
	}
	for address, e := range latest {
		listings = append(listings, Listing{Address: address, Lease: e.Lease})
	}
	slices.SortFunc(listings, func(a, b Listing) int { return strings.Compare(a.Address, b.Address) })
	return listings, revision
}

// ErrNoWorker means that neither the app's own group nor DefaultGroup has a worker.
var ErrNoWorker = errors.New("no worker is registered")

// Listings returns the workers that serve app now, or ErrNoWorker.
func (r *Registry) Listings(ctx context.Context, app string) ([]Listing, error) {
	entries, err := r.Read(ctx, RosterSources(app)...)
	if err != nil {
		return nil, err
	}
	var roster Roster
	for _, e := range entries {
		roster.Note(e)
	}
	listings, _ := roster.Listings(app)
	if len(listings) == 0 {
		return nil, fmt.Errorf("%w for app %q; start one with \"hotkey worker\"", ErrNoWorker, app)
	}
	return listings, nil
}

// Serving returns the addresses of Listings.
func (r *Registry) Serving(ctx context.Context, app string) (addresses []string, err error) {
	listings, err := r.Listings(ctx, app)
	for _, l := range listings {
		addresses = append(addresses, l.Address)
	}
	return addresses, err
}
