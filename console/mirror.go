package console

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A mirror is what etcd held when last heard from, so that pages work during an outage.
type mirror struct {
	loaded chan struct{} // closed once etcd has been read

	mu      sync.Mutex
	entries map[scope]map[string]registry.Entry // by name
	rules   map[string]*rules.Set

	// editing is held from a write to etcd until its author is noted, as the watch may report it first.
	editing sync.Mutex
	authors map[int64]string // by revision
}

type scope struct {
	kind registry.Kind
	name string
}

func newMirror() *mirror {
	return &mirror{loaded: make(chan struct{}), entries: map[scope]map[string]registry.Entry{}, rules: map[string]*rules.Set{}, authors: map[int64]string{}}
}

func mirrorSources() []registry.Source {
	return append(registry.ClusterSources(), registry.Pins.All(), registry.Whitelists.All(), registry.Tokens.All(), registry.HitCounts.All())
}

// apply takes in changes from etcd. The change log comes before the mirror, so a page that shows new rules lists them too.
func (c *Console) apply(changes []registry.Entry) {
	ctx := context.Background() // writes are brief, and should not be lost to a shutdown
	for _, e := range changes {
		var err error
		switch {
		case e.Kind == registry.HitCounts:
			if !e.Deleted && c.mirror.rulesOf(e.Scope) != nil {
				err = c.store.AddHits(ctx, e.Scope, e.Name, e.Hits())
			}
		case e.Kind == registry.Rules:
			err = c.store.NoteRules(ctx, e.Scope, e.Value, c.mirror.takeAuthor(e.Revision))
		case e.Kind == registry.Pins && !e.Pinned():
			c.hot.remove(e.Scope, proto.EscapeKey(e.Name))
		}
		if err != nil {
			c.log.Error("cannot store a change", "app", e.Scope, "error", err)
		}
		c.mirror.note(e)
	}
	select {
	case <-c.mirror.loaded:
	default:
		c.noteMissedDeletions(ctx)
		close(c.mirror.loaded)
	}
}

// noteMissedDeletions logs the rules that were deleted while the console was not running.
func (c *Console) noteMissedDeletions(ctx context.Context) {
	apps, err := c.store.AppsWithChanges(ctx)
	for _, app := range apps {
		if err == nil && c.mirror.get(registry.Rules, app).Deleted {
			err = c.store.NoteRules(ctx, app, "", "")
		}
	}
	if err != nil {
		c.log.Error("cannot store a change", "error", err)
	}
}

func (m *mirror) note(e registry.Entry) {
	m.mu.Lock()
	defer m.mu.Unlock()
	at := scope{e.Kind, e.Scope}
	if m.entries[at] == nil {
		m.entries[at] = map[string]registry.Entry{}
	}
	if m.entries[at][e.Name] = e; e.Deleted || e.Kind == registry.HitCounts {
		delete(m.entries[at], e.Name)
	}
	if len(m.entries[at]) == 0 {
		delete(m.entries, at)
	}
	if e.Kind == registry.Rules {
		list, _ := rules.Load([]byte(e.Value), m.rules[e.Scope].Rules()) // the rules page names the faults
		if m.rules[e.Scope] = rules.NewSet(list); len(list) == 0 {
			delete(m.rules, e.Scope)
		}
	}
}

func (m *mirror) takeAuthor(revision int64) string {
	m.editing.Lock()
	defer m.editing.Unlock()
	defer delete(m.authors, revision)
	return m.authors[revision]
}

// rulesOf returns the app's rules in force, or nil.
func (m *mirror) rulesOf(app string) *rules.Set {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.rules[app]
}

func (m *mirror) list(kind registry.Kind, name string) []registry.Entry {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Values(m.entries[scope{kind, name}]))
}

// get is like Registry.Get.
func (m *mirror) get(kind registry.Kind, name string) registry.Entry {
	return append(m.list(kind, name), registry.Entry{Kind: kind, Scope: name, Deleted: true})[0]
}

func (m *mirror) cluster() registry.Cluster {
	var all []registry.Entry
	m.mu.Lock()
	for at, entries := range m.entries {
		if at.kind != registry.Pins {
			all = slices.AppendSeq(all, maps.Values(entries))
		}
	}
	m.mu.Unlock()
	return registry.Describe(all)
}

// catchUp waits a moment for the mirror to show a change that was just made, so that the next page does too.
func catchUp(shown func() bool) {
	for deadline := time.Now().Add(time.Second); !shown() && time.Now().Before(deadline); {
		time.Sleep(2 * time.Millisecond)
	}
}
