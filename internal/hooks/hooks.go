// Package hooks lets this module's own packages reach into a client. What package
// client exports is promised for good, and these are not meant to be.
package hooks

import (
	"context"

	"github.com/hotkey/hotkey/rules"
)

// Client is filled in by client.New, if its context carries it.
type Client struct {
	// CountServed adds to the uses that were served from memory, for a cache that is not a client.Cache.
	CountServed func(uses int64)
	// HotRule returns the rule of a hot key, or nil if the key is cold. It counts no use.
	HotRule func(key string) *rules.Rule

	// Offline, if the caller of client.New sets it, makes a client that has neither etcd nor workers.
	Offline *Offline
}

// Offline lets package clienttest stand in for etcd and the workers.
type Offline struct {
	// Rules are given by the caller of client.New, which fills in the rest.
	Rules []rules.Rule

	// Heat acts as a worker's push of key. Its error says why the key stays cold.
	Heat func(key string) error
	// Cool acts as another instance's removal of key.
	Cool func(key string)
}

type contextKey struct{}

// With returns a context for client.New that carries c.
func With(ctx context.Context, c *Client) context.Context {
	return context.WithValue(ctx, contextKey{}, c)
}

// From returns the hooks that ctx carries, or else some that nobody will call.
func From(ctx context.Context) *Client {
	if c, found := ctx.Value(contextKey{}).(*Client); found {
		return c
	}
	return new(Client)
}
