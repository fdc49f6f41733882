package client

import (
	"context"
	"fmt"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/track"
	"github.com/hotkey/hotkey/proto"
)

// Invalidate drops key's value on every instance, and leaves the key hot. Call
// it after writing the value to its store.
//
// This instance drops its value first, whatever follows. A nil error means that
// every other one will: within a push if all is well, and within 10 s under any
// one fault. Through a JD worker, the key also cools.
//
// While the client is connecting, Invalidate waits for that, within ctx: until
// 15 s after New, or 2 s after the last worker was lost. After that it fails at once.
func (c *Client) Invalidate(ctx context.Context, key string) error {
	hotUntil := c.hot.invalidate(key)
	return c.deliver(ctx, link.Drop{Key: key, Invalidate: true, HotFor: time.Until(hotUntil)})
}

// Remove cools key on every instance and drops its value, with the guarantees of
// Invalidate. The key turns hot again if it reaches its threshold anew. Removing
// a pinned key deletes the pin from etcd.
func (c *Client) Remove(ctx context.Context, key string) error {
	c.hot.invalidate(key)
	if !c.loaded.Load() {
		// The pins are not known yet. They are read before the workers, for which deliver waits.
		if err := c.deliver(ctx, link.Drop{Key: key}); err != nil {
			return err
		}
	}
	if c.hot.isPinned(key) {
		if _, err := c.registry.Unpin(ctx, c.config.App, key); err != nil {
			return fmt.Errorf("hotkey: unpin %.60q: %w", key, err)
		}
	}
	c.hot.setPinned(key, false)
	return c.deliver(ctx, link.Drop{Key: key})
}

// deliver sends a drop even if no rule matches its key here, as another instance may have other rules.
func (c *Client) deliver(ctx context.Context, drop link.Drop) error {
	if c.alive.Err() != nil {
		return ErrClosed
	}
	if proto.CheckKey(drop.Key) != nil {
		return nil //nolint:nilerr // a key that is empty or too long cannot be hot anywhere
	}

	var err error
	if c.offline {
		err = ctx.Err() // there is nobody to tell, but an ended context fails as it would on a cluster
	} else {
		err = c.pool.Deliver(ctx, drop)
	}
	switch {
	case err == nil:
		return nil
	case c.alive.Err() != nil:
		return ErrClosed
	default:
		return fmt.Errorf("hotkey: other instances may not have been told of %.60q: %w", drop.Key, err)
	}
}

// watchGaps drops the values whose invalidations this instance may have missed. See package track.
func (c *Client) watchGaps() {
	checks := time.NewTicker(track.CheckEvery)
	defer checks.Stop()
	for {
		select {
		case <-c.alive.Done():
			return
		case <-checks.C:
			if gaps := c.pool.Gaps(); !gaps.None() {
				c.counts.gapDrops.Add(c.hot.dropStale(gaps))
			}
		}
	}
}
