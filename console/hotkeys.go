package console

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/rules"
)

// An app's hot keys are listed up to this many, or this much text. History has the rest.
const (
	maxHotKeys = 50_000
	maxHotText = 4 << 20
)

// hotKeys is what the feed says is hot now.
type hotKeys struct {
	mu   sync.Mutex
	apps map[string]*appKeys
}

type appKeys struct {
	keys map[string]hotKey
	text int
}

type hotKey struct {
	Key   string    `json:"key"`
	Rule  string    `json:"rule"`
	Type  string    `json:"type"`
	Count int64     `json:"count"`
	Since time.Time `json:"since"` // its last push
	Until time.Time `json:"until"`
}

func newHotKeys() *hotKeys { return &hotKeys{apps: map[string]*appKeys{}} }

func (h *hotKeys) add(d store.Detection, duration time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	a := h.apps[d.App]
	if a == nil {
		a = &appKeys{keys: map[string]hotKey{}}
		h.apps[d.App] = a
	}
	old, found := a.keys[d.Key]
	if found && old.Since.After(d.Time) || !found && (len(a.keys) >= maxHotKeys || a.text >= maxHotText) {
		return
	}
	if !found {
		a.text += len(d.Key)
	}
	a.keys[d.Key] = hotKey{d.Key, d.Rule, d.Type, d.Count, d.Time, d.Time.Add(duration)}
}

func (a *appKeys) remove(key string) {
	if _, found := a.keys[key]; found {
		delete(a.keys, key)
		a.text -= len(key)
	}
}

func (h *hotKeys) remove(app, key string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if a := h.apps[app]; a != nil {
		a.remove(key)
	}
}

func (h *hotKeys) expire(now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for app, a := range h.apps {
		for key, k := range a.keys {
			if !now.Before(k.Until) {
				a.remove(key)
			}
		}
		if len(a.keys) == 0 {
			delete(h.apps, app)
		}
	}
}

// list returns the app's keys as its clients have them under these rules, in no order.
func (h *hotKeys) list(app string, set *rules.Set, now time.Time) []hotKey {
	h.mu.Lock()
	defer h.mu.Unlock()
	a := cmp.Or(h.apps[app], &appKeys{})
	keys := make([]hotKey, 0, len(a.keys))
	for _, k := range a.keys {
		if rule := set.Match(k.Key); rule != nil {
			if k.Until = k.Since.Add(min(k.Until.Sub(k.Since), rule.Duration)); now.Before(k.Until) {
				keys = append(keys, k)
			}
		}
	}
	return keys
}

// newest returns the limit keys that were pushed last.
func newest(keys []hotKey, limit int) []hotKey {
	slices.SortFunc(keys, func(a, b hotKey) int {
		if order := b.Since.Compare(a.Since); order != 0 {
			return order
		}
		return cmp.Compare(a.Key, b.Key)
	})
	return keys[:min(limit, len(keys))]
}
