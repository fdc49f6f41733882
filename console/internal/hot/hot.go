// Package hot remembers which keys are hot now, for the console's "Hot now".
//
// A key is added when a worker's feed reports a push of it, and is listed until
// its duration ends or it is removed. The caller supplies the time, and there is no I/O.
package hot

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/rules"
)

// An app's hot keys are kept up to this many, or this many bytes of keys. The history has the rest.
const (
	MaxKeys     = 50_000
	maxKeyBytes = 4 << 20
)

// A Key is a hot key, as the API shows it.
type Key struct {
	Key   string    `json:"key"`
	Rule  string    `json:"rule"`
	Type  string    `json:"type"`
	Count int64     `json:"count"`
	Since time.Time `json:"since"` // its last push
	Until time.Time `json:"until"`
}

// A Table holds every app's hot keys. It is safe for concurrent use.
type Table struct {
	mu   sync.Mutex
	apps map[string]*appKeys
}

// NewTable returns an empty Table.
func NewTable() *Table {
	return &Table{apps: map[string]*appKeys{}}
}

// Add notes a push of a key, unless a later one is known or the app has no room for another key.
func (t *Table) Add(app string, k Key) {
	t.mu.Lock()
	defer t.mu.Unlock()

	if t.apps[app] == nil {
		t.apps[app] = &appKeys{keys: map[string]Key{}}
	}
	t.apps[app].add(k)
}

// Remove forgets a key before its duration ends. If the key was listed, it returns the time of its last push.
func (t *Table) Remove(app, key string) (pushed time.Time, found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()

	a := t.apps[app]
	if a == nil {
		return time.Time{}, false
	}
	k, found := a.keys[key]
	a.remove(key)
	return k.Since, found
}

// Expire frees the room of the keys that have cooled.
func (t *Table) Expire(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()

	for app, a := range t.apps {
		for key, k := range a.keys {
			if !now.Before(k.Until) {
				a.remove(key)
			}
		}
		if len(a.keys) == 0 {
			delete(t.apps, app)
		}
	}
}

// List returns the app's keys as its clients have them under these rules, in no order.
// The rules may have changed since a push: a key with no rule or a never rule is no longer hot,
// and a shorter duration applies at once. The list is never nil, so its JSON is never null.
func (t *Table) List(app string, current *rules.Set, now time.Time) []Key {
	t.mu.Lock()
	defer t.mu.Unlock()

	a := t.apps[app]
	if a == nil {
		return []Key{}
	}

	keys := make([]Key, 0, len(a.keys))
	for _, k := range a.keys {
		rule := current.Match(k.Key)
		if !rule.Heats() {
			continue
		}
		duration := min(k.Until.Sub(k.Since), rule.Duration)
		k.Until = k.Since.Add(duration)
		if now.Before(k.Until) {
			keys = append(keys, k)
		}
	}
	return keys
}

// Newest sorts keys in place, and returns the limit of them that were pushed last.
func Newest(keys []Key, limit int) []Key {
	slices.SortFunc(keys, func(a, b Key) int {
		if order := b.Since.Compare(a.Since); order != 0 {
			return order
		}
		return cmp.Compare(a.Key, b.Key)
	})
	return keys[:min(limit, len(keys))]
}

type appKeys struct {
	keys     map[string]Key
	keyBytes int
}

func (a *appKeys) add(k Key) {
	if known, found := a.keys[k.Key]; found {
		if !known.Since.After(k.Since) {
			a.keys[k.Key] = k
		}
		return
	}

	if len(a.keys) >= MaxKeys || a.keyBytes >= maxKeyBytes {
		return
	}
	a.keys[k.Key] = k
	a.keyBytes += len(k.Key)
}

func (a *appKeys) remove(key string) {
	if _, found := a.keys[key]; found {
		delete(a.keys, key)
		a.keyBytes -= len(key)
	}
}
