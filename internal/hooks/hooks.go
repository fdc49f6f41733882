// Package hooks lets this module's own packages reach into a client. What package
// client exports is promised for good, and these are not meant to be.
package hooks

import "context"

// Client is filled in by client.New, if its context carries it.
type Client struct {
	// CountServed adds to the uses that were served from memory, for a cache that is not a client.Cache.
	CountServed func(uses int64)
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
