// Package mirror holds what etcd held when the console last heard from it.
//
// A registry.Follower of Sources supplies the changes. Pages read from here
// and not from etcd, so they are quick, and go on working during an outage.
package mirror

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// Sources returns the parts of etcd that the console follows.
func Sources() []registry.Source {
	return append(registry.ClusterSources(),
		registry.Pins.All(),
		registry.Whitelists.All(),
		registry.Tokens.All(),
		registry.HitCounts.All(),
	)
}

// A Mirror is safe for concurrent use.
type Mirror struct {
	mu      sync.Mutex
	entries map[location]map[string]registry.Entry // by the entry's name
	rules   map[string]*rules.Set                  // by app

	// unknownPinEnds has the apps with a pin of unknown end, and when etcd was last asked about them.
	unknownPinEnds map[string]time.Time
}

// A location is where entries are in etcd, such as the pins of one app.
type location struct {
	kind  registry.Kind
	scope string
}

// New returns an empty Mirror.
func New() *Mirror {
	return &Mirror{
		entries:        map[location]map[string]registry.Entry{},
		rules:          map[string]*rules.Set{},
		unknownPinEnds: map[string]time.Time{},
	}
}

// Apply takes in one change from etcd.
func (m *Mirror) Apply(e registry.Entry) {
	if e.Kind == registry.HitCounts {
		return // No page reads these from here: they go to the database.
	}

	m.mu.Lock()
	defer m.mu.Unlock()

	if e.Deleted {
		m.remove(e)
	} else {
		m.put(e)
	}
	if e.Kind == registry.Rules {
		m.loadRules(e.Scope, e.Value)
	}
}

func (m *Mirror) put(e registry.Entry) {
	at := location{e.Kind, e.Scope}
	if m.entries[at] == nil {
		m.entries[at] = map[string]registry.Entry{}
	}
	m.entries[at][e.Name] = e
	if hasUnknownEnd(e) {
		m.unknownPinEnds[e.Scope] = time.Time{}
	}
}

func (m *Mirror) remove(e registry.Entry) {
	at := location{e.Kind, e.Scope}
	delete(m.entries[at], e.Name)
	if len(m.entries[at]) == 0 {
		delete(m.entries, at)
	}
}

// loadRules works around faults as workers and clients do. The rules page names the faults.
func (m *Mirror) loadRules(app, text string) {
	list, _ := rules.Load([]byte(text), m.rules[app].Rules())
	if len(list) == 0 {
		delete(m.rules, app)
		return
	}
	m.rules[app] = rules.NewSet(list)
}

// Rules returns the app's rules in force, or nil.
func (m *Mirror) Rules(app string) *rules.Set {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.rules[app]
}

// Get returns an app's one entry of a kind. As with Registry.Get, a missing entry is marked Deleted.
func (m *Mirror) Get(kind registry.Kind, app string) registry.Entry {
	if entries := m.list(kind, app); len(entries) > 0 {
		return entries[0]
	}
	return registry.Entry{Kind: kind, Scope: app, Deleted: true}
}

func (m *Mirror) list(kind registry.Kind, app string) []registry.Entry {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Values(m.entries[location{kind, app}]))
}

// Pinned returns the app's pinned keys, sorted and in their wire form. It never returns nil.
func (m *Mirror) Pinned(app string) []string {
	keys := []string{}
	for _, pin := range m.Pins(app) {
		keys = append(keys, pin.Key)
	}
	return keys
}

// Ignored returns the keys that the app does not count, in their wire form. It never returns nil.
func (m *Mirror) Ignored(app string) []string {
	keys := []string{}
	for _, key := range registry.Whitelist(m.Get(registry.Whitelists, app).Value) {
		keys = append(keys, proto.EscapeKey(key))
	}
	return keys
}

// Cluster describes all apps and workers. The caller may change the result.
func (m *Mirror) Cluster() registry.Cluster {
	var all []registry.Entry
	m.mu.Lock()
	for at, entries := range m.entries {
		if at.kind != registry.Pins { // There can be many, and they say nothing of the cluster.
			all = slices.AppendSeq(all, maps.Values(entries))
		}
	}
	m.mu.Unlock()

	return registry.Describe(all)
}

// Serving returns the addresses of the workers that serve the app: its own if it has any, or else the shared ones.
func (m *Mirror) Serving(app string) []string {
	var roster registry.Roster
	for _, group := range []string{app, registry.DefaultGroup} {
		for _, e := range m.list(registry.Workers, group) {
			roster.Note(e)
		}
	}
	return roster.Serving(app)
}

// HasOwnWorkers says whether any worker serves only this app.
func (m *Mirror) HasOwnWorkers(app string) bool { return len(m.list(registry.Workers, app)) > 0 }
