package operator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A State is what a key is, or what has just happened to it.
type State string

// The states.
const (
	Hot         State = "hot"
	Pinned      State = "pinned"
	Ignored     State = "ignored"
	Removed     State = "removed"
	Invalidated State = "invalidated"
)

// A KeyState is a key as an operator sees it.
type KeyState struct {
	Key   string `json:"key"`
	State State  `json:"state"`
	// Pattern says that Key is a pattern, all of whose keys were invalidated.
	Pattern bool      `json:"pattern,omitempty"`
	Time    time.Time `json:"time,omitzero"`
	Type    string    `json:"type,omitempty"`
	Count   int64     `json:"count,omitempty"`
	Until   time.Time `json:"until,omitzero"` // for a pin that ends, and a key that was hot before we connected
}

func pushState(r *proto.Record) KeyState {
	now := time.Now()
	k := KeyState{Key: proto.UnescapeKey(string(r.Key)), Time: now}
	switch {
	case r.Invalidate:
		k.State = Invalidated
		k.Pattern = r.Pattern != 0
	case r.Remove:
		k.State = Removed
	default:
		k.State = Hot
		k.Type = r.Type.String()
		k.Count = r.Count
		if r.TTL > 0 { // it turned hot before we connected
			k.Time = time.UnixMilli(r.Time)
			k.Until = now.Add(time.Duration(r.TTL) * time.Millisecond)
		}
	}
	return k
}

// ListKeys returns the app's pinned, hot and ignored keys. If some workers do
// not answer, it returns what it has and an error. JD's workers name no keys.
func ListKeys(ctx context.Context, r *registry.Registry, o link.Options) ([]KeyState, error) {
	entries, err := r.Read(ctx, registry.Pins.Of(o.App), registry.Whitelists.Of(o.App), registry.Rules.Of(o.App))
	if err != nil {
		return nil, err
	}
	var list []rules.Rule
	for _, e := range entries {
		if e.Kind == registry.Rules {
			list, _ = rules.Load([]byte(e.Value), nil) // faults are for "rules list" to show
		}
	}
	hot, askErr := askForHotKeys(ctx, r, o, rules.NewSet(list))

	keys := []KeyState{}
	for _, e := range entries {
		if e.Kind == registry.Whitelists {
			for _, key := range registry.Whitelist(e.Value) {
				keys = append(keys, KeyState{Key: key, State: Ignored})
			}
		} else if e.Kind == registry.Pins && e.Pinned() {
			keys = append(keys, KeyState{Key: e.Name, State: Pinned, Until: e.End})
			delete(hot, e.Name)
		}
	}
	for _, k := range hot {
		keys = append(keys, k)
	}
	slices.SortFunc(keys, func(a, b KeyState) int {
		return cmp.Or(cmp.Compare(a.State, b.State), cmp.Compare(a.Key, b.Key))
	})

	if askErr != nil {
		return keys, fmt.Errorf("hot keys may be missing: %w", askErr)
	}
	return keys, nil
}

// askForHotKeys connects to each of the app's workers in turn, since a worker
// pushes its hot keys to whoever joins. With an error, it returns those that it got.
func askForHotKeys(ctx context.Context, r *registry.Registry, o link.Options, set *rules.Set) (map[string]KeyState, error) {
	workers, err := r.Listings(ctx, o.App)
	if err != nil {
		return nil, err
	}

	hot := map[string]KeyState{}
	o.OnPush = func(record *proto.Record) {
		// A worker with many hot keys sends a recent list, and then what has happened since.
		k := pushState(record)
		if rule := set.Match(k.Key); k.State == Hot && k.Until.IsZero() && rule != nil {
			k.Until = k.Time.Add(rule.Duration)
		}
		switch {
		case k.State == Removed:
			delete(hot, k.Key)
		case k.Until.After(hot[k.Key].Until): // if two workers name a key, the later time holds
			hot[k.Key] = k
		}
	}

	var failures []error
	for _, listing := range workers {
		conn, err := link.DialListed(ctx, listing, o)
		if err != nil {
			failures = append(failures, err)
			continue
		}
		conn.Close()
	}
	return hot, errors.Join(failures...)
}

// Watch tells see of all that an instance of the app would learn, one at a time, until ctx ends.
func Watch(ctx context.Context, r *registry.Registry, o link.Options, log *slog.Logger, see func(KeyState)) {
	var mu sync.Mutex // each connection, and the follower, has its own goroutine
	tell := func(k KeyState) {
		mu.Lock()
		defer mu.Unlock()
		see(k)
	}

	follower := &registry.Follower{
		Sources: append(registry.RosterSources(o.App), registry.Pins.Of(o.App)),
		Log:     log,
	}
	pool := link.NewPool(link.PoolConfig{
		App:      o.App,
		Token:    o.Token,
		Log:      log,
		Follower: follower,
		OnPush: func(record *proto.Record, _ *link.Origin) {
			if record.Revision == 0 { // the follower tells of removals made through etcd
				tell(pushState(record))
			}
		},
		NoValues: true,
	})
	defer pool.Close()

	follower.Apply = func(changes []registry.Entry) {
		for _, e := range changes {
			if e.Kind != registry.Pins {
				continue
			}
			if e.Pinned() {
				tell(KeyState{Key: e.Name, State: Pinned, Time: time.Now(), Until: e.End})
			} else if e.Deleted {
				tell(KeyState{Key: e.Name, State: Removed, Time: time.Now()})
			}
		}
		pool.Note(changes)
	}
	follower.Run(ctx, r)
}
