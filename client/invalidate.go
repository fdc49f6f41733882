package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/proto"
)

// Invalidate drops key's value on every instance, and leaves the key hot. Call
// it after writing the value to its store.
//
// This instance drops its value first, whatever follows. A nil error means that
// the key's worker has the invalidation; it is on its way to the others.
// Through a JD worker, the key also cools.
func (c *Client) Invalidate(ctx context.Context, key string) error {
	c.hot.invalidate(key)
	return c.handOver(ctx, key, true)
}

// Remove cools key on every instance and drops its value. It turns hot again
// if it reaches its threshold anew. Removing a pinned key deletes the pin from etcd.
func (c *Client) Remove(ctx context.Context, key string) error {
	if c.hot.isPinned(key) {
		if _, err := c.registry.Unpin(ctx, c.config.App, key); err != nil {
			c.hot.invalidate(key)
			return fmt.Errorf("hotkey: unpin %.60q: %w", key, err)
		}
	}
	c.hot.setPinned(key, false)
	return c.handOver(ctx, key, false)
}

func (c *Client) handOver(ctx context.Context, key string, invalidate bool) error {
	if c.alive.Err() != nil {
		return ErrClosed
	}
	frame, err := link.Removal(c.config.App, key, invalidate)
	if err != nil || c.loaded.Load() && c.hot.rules.Load().Match(key) == nil {
		return nil //nolint:nilerr // such a key cannot be hot anywhere, so there is nothing to drop
	}
	routes := c.pool.Routes()
	owner := routes.For(proto.EscapeKey(key))
	if owner == nil {
		return fmt.Errorf("hotkey: other instances were not told of %.60q: %w", key, errors.Join(link.ErrNoWorker, routes.Err))
	}
	// A worker that once had the key would go on telling late joiners that it is hot.
	for _, conn := range routes.Up {
		if conn != owner && !invalidate {
			_ = conn.Send(frame) // one that is down has forgotten the key
		}
	}
	if err := owner.Deliver(ctx, frame); err != nil {
		return fmt.Errorf("hotkey: other instances may not have been told of %.60q: %w", key, err)
	}
	return nil
}
