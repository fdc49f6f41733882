package registry

import (
	"context"
	"fmt"
	"slices"
)

// A Roster is the registered workers, built up from entries of Workers.
type Roster struct {
	entries map[string]Entry
}

// RosterSources returns what a Roster needs to follow for one app.
func RosterSources(app string) []Source {
	if app == DefaultGroup {
		return []Source{Workers.Of(app)}
	}
	return []Source{Workers.Of(app), Workers.Of(DefaultGroup)}
}

// Note takes in a change to Workers.
func (r *Roster) Note(e Entry) {
	if r.entries == nil {
		r.entries = map[string]Entry{}
	}
	if e.Deleted || e.Value == "" {
		delete(r.entries, e.key)
	} else {
		r.entries[e.key] = e
	}
}

// Group returns the addresses registered in a worker group, sorted as sharding needs them.
func (r *Roster) Group(group string) (addresses []string) {
	for _, e := range r.entries {
		if e.Scope == group {
			addresses = append(addresses, e.Value)
		}
	}
	slices.Sort(addresses)
	return slices.Compact(addresses)
}

// Serving returns the app's own workers if it has any, and otherwise the shared ones.
func (r *Roster) Serving(app string) []string {
	if own := r.Group(app); len(own) > 0 {
		return own
	}
	return r.Group(DefaultGroup)
}

// Serving returns the addresses of the workers that serve app now. Having none is an error.
func (r *Registry) Serving(ctx context.Context, app string) ([]string, error) {
	entries, err := r.Read(ctx, RosterSources(app)...)
	if err != nil {
		return nil, err
	}
	var roster Roster
	for _, e := range entries {
		roster.Note(e)
	}
	addresses := roster.Serving(app)
	if len(addresses) == 0 {
		return nil, fmt.Errorf("no worker is registered for app %q; start one with \"hotkey worker\"", app)
	}
	return addresses, nil
}
