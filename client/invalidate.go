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
	return c.tellWorkers(ctx, key, true)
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
	return c.tellWorkers(ctx, key, false)
}

// tellWorkers sends an invalidation, or else a removal, and waits until the key's worker has it.
func (c *Client) tellWorkers(ctx context.Context, key string, invalidate bool) error {
	if c.alive.Err() != nil {
		return ErrClosed
	}

	// A key that cannot be hot anywhere has no value to drop.
	frame, err := link.Removal(c.config.App, key, invalidate)
	if err != nil {
		return nil //nolint:nilerr // the key is empty or too long, so it is one of those
	}
	if c.loaded.Load() && c.hot.rules.Load().Match(key) == nil {
		return nil
	}

	routes := c.pool.Routes()
	owner := routes.For(proto.EscapeKey(key))
	if owner == nil {
		cause := errors.Join(link.ErrNoWorker, routes.Err)
		return fmt.Errorf("hotkey: other instances were not told of %.60q: %w", key, cause)
	}

	// A removal goes to every worker. One that once had the key would go on
	// telling late joiners that it is hot.
	if !invalidate {
		for _, conn := range routes.Up {
			if conn != owner {
				_ = conn.Send(frame) // one that is down has forgotten the key
			}
		}
	}

	if err := owner.Deliver(ctx, frame); err != nil {
		return fmt.Errorf("hotkey: other instances may not have been told of %.60q: %w", key, err)
	}
	return nil
}
