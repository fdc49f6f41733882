package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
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
	Key   string    `json:"key"`
	State State     `json:"state"`
	Time  time.Time `json:"time,omitzero"`
	Type  string    `json:"type,omitempty"`
	Count int64     `json:"count,omitempty"`
	Until time.Time `json:"until,omitzero"` // known for a key that was hot before we connected
}

func pushState(r *proto.Record) KeyState {
	k := KeyState{Key: proto.UnescapeKey(string(r.Key)), State: Hot, Time: time.Now()}
	switch {
	case r.Invalidate:
		k.State = Invalidated
	case r.Remove:
		k.State = Removed
	case r.TTL > 0:
		k.Time, k.Until = time.UnixMilli(r.Time), k.Time.Add(time.Duration(r.TTL)*time.Millisecond)
		fallthrough
	default:
		k.Type, k.Count = r.Type.String(), r.Count
	}
	return k
}

// ListKeys returns the app's pinned, hot and ignored keys. If some workers do
// not answer, it returns what it has and an error. JD's workers name no keys.
func ListKeys(ctx context.Context, r *registry.Registry, o Options) ([]KeyState, error) {
	entries, err := r.Read(ctx, registry.Pins.Of(o.App), registry.Whitelists.Of(o.App))
	if err != nil {
		return nil, err
	}
	hot := map[string]KeyState{}
	o.OnPush = func(record *proto.Record) {
		if k := pushState(record); k.Until.After(hot[k.Key].Until) {
			hot[k.Key] = k
		}
	}
	workers, err := r.Serving(ctx, o.App)
	for _, address := range workers {
		conn, dialErr := Dial(ctx, address, o)
		if err = errors.Join(err, dialErr); dialErr == nil {
			conn.Close()
		}
	}
	keys := []KeyState{}
	for _, e := range entries {
		if e.Kind == registry.Whitelists {
			for _, key := range registry.Whitelist(e.Value) {
				keys = append(keys, KeyState{Key: key, State: Ignored})
			}
		} else if e.Pinned() {
			keys = append(keys, KeyState{Key: e.Name, State: Pinned})
			delete(hot, e.Name)
		}
	}
	for _, k := range hot {
		keys = append(keys, k)
	}
	slices.SortFunc(keys, func(a, b KeyState) int { return cmp.Or(cmp.Compare(a.State, b.State), cmp.Compare(a.Key, b.Key)) })
	if err != nil {
		err = fmt.Errorf("hot keys may be missing: %w", err)
	}
	return keys, err
}

// Watch tells see of all that an instance of the app would learn, one at a time, until ctx ends.
func Watch(ctx context.Context, r *registry.Registry, o Options, log *slog.Logger, see func(KeyState)) {
	var mu sync.Mutex
	inTurn := func(k KeyState) {
		mu.Lock()
		defer mu.Unlock()
		see(k)
	}
	o.OnPush = func(record *proto.Record) { inTurn(pushState(record)) }
	pool := NewPool(o, log, func() {})
	defer pool.Close()
	follower := registry.Follower{Sources: append(registry.RosterSources(o.App), registry.Pins.Of(o.App)), Log: log}
	follower.Apply = func(changes []registry.Entry) {
		for _, e := range changes {
			if e.Kind == registry.Pins && e.Pinned() {
				inTurn(KeyState{Key: e.Name, State: Pinned, Time: time.Now()})
			} else if e.Kind == registry.Pins && e.Deleted {
				inTurn(KeyState{Key: e.Name, State: Removed, Time: time.Now()})
			}
		}
		pool.Note(changes)
	}
	follower.Run(ctx, r)
}
