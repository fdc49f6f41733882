package instance

import (
	"context"
	"fmt"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// Invalidate drops key's value here, and then on every other instance. See client.Client.Invalidate.
func (in *Instance) Invalidate(ctx context.Context, key string) error {
	hotUntil := in.hot.invalidate(key)
	return in.deliver(ctx, link.Drop{Key: key, Invalidate: true, HotFor: time.Until(hotUntil)})
}

// InvalidateMatching is Invalidate for all keys that match a pattern.
func (in *Instance) InvalidateMatching(ctx context.Context, text string) error {
	pattern, err := rules.ParsePattern(text)
	if err != nil {
		return fmt.Errorf("hotkey: %w", err)
	}
	drop := link.PatternDrop(pattern)
	in.hot.invalidateMatching(pattern, drop.Pattern)
	return in.deliver(ctx, drop)
}

// Remove is Invalidate that also cools key, and deletes its pin.
func (in *Instance) Remove(ctx context.Context, key string) error {
	in.hot.invalidate(key)
	if !in.cluster.pinsKnown() {
		// The pins have not been read yet. deliver waits for a worker, and the pins are
		// applied before the workers, so they are known once it returns.
		if err := in.deliver(ctx, link.Drop{Key: key}); err != nil {
			return err
		}
	}
	if in.hot.isPinned(key) {
		if err := in.cluster.unpin(ctx, key); err != nil {
			return fmt.Errorf("hotkey: unpin %.60q: %w", key, err)
		}
	}
	in.hot.unpin(key, 0)
	return in.deliver(ctx, link.Drop{Key: key})
}

// deliver sends a drop even if no rule matches its key here, as another instance may have other rules.
func (in *Instance) deliver(ctx context.Context, drop link.Drop) error {
	if in.alive.Err() != nil {
		return ErrClosed
	}
	if proto.CheckKey(drop.Key) != nil {
		return nil //nolint:nilerr // a key that is empty or too long cannot be hot anywhere
	}

	err := in.cluster.deliver(ctx, drop)
	switch {
	case err == nil:
		return nil
	case in.alive.Err() != nil:
		return ErrClosed
	default:
		return fmt.Errorf("hotkey: other instances may not have been told of %.60q: %w", drop.Key, err)
	}
}
