package console

import (
	"time"

	"github.com/hotkey/hotkey/console/internal/actions"
	"github.com/hotkey/hotkey/console/internal/mirror"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

const (
	defaultLogLimit = 50

	// etcd's clock is not ours, so a pin that goes this close to its end is taken to have run out.
	pinEndMargin = time.Second
)

// keyLog returns what was done to the app's keys, or to the one in the query.
func (c *Console) keyLog(r *request) (actions.List, error) {
	limit, err := r.numberParam("limit", defaultLogLimit, store.ActionsKept)
	if err != nil {
		return actions.List{}, err
	}
	return c.actions.List(r.Context(), r.app, r.keyParam(), int(limit))
}

// observeActions logs the actions behind a change in etcd. The mirror must not have the change yet.
func (c *Console) observeActions(e registry.Entry, now time.Time) {
	observe := func(action, key string, until time.Time) {
		if registry.CheckApp(e.Scope) != nil || proto.CheckKey(key) != nil {
			return
		}
		c.actions.Observe(store.KeyAction{
			Time:   now,
			App:    e.Scope,
			Action: action,
			Key:    proto.EscapeKey(key),
			Until:  until,
		})
	}

	switch {
	case e.Kind == registry.Whitelists:
		before := registry.Whitelist(c.mirror.Get(registry.Whitelists, e.Scope).Value)
		after := registry.Whitelist(e.Value)
		for _, key := range without(after, before) {
			observe(actions.Ignore, key, time.Time{})
		}
		for _, key := range without(before, after) {
			observe(actions.Unignore, key, time.Time{})
		}
	case e.Kind != registry.Pins || e.Expired:
		// A pin that reaches its end is no one's action.
	case e.Pinned():
		observe(actions.Pin, e.Name, e.End)
	case !e.Deleted:
		observe(actions.Remove, e.Name, time.Time{})
	case hasTimeLeft(c.mirror.Pin(e.Scope, e.Name), now):
		observe(actions.Unpin, e.Name, time.Time{})
	}
}

func hasTimeLeft(pin *mirror.Pin, now time.Time) bool {
	if pin == nil {
		return false
	}
	return pin.Until.IsZero() || pin.Until.Sub(now) > pinEndMargin
}

// without returns the keys that are not among others, once each.
func without(keys, others []string) []string {
	seen := map[string]bool{}
	for _, key := range others {
		seen[key] = true
	}

	var rest []string
	for _, key := range keys {
		if !seen[key] {
			seen[key] = true
			rest = append(rest, key)
		}
	}
	return rest
}
