package operator

import (
	"context"
	"errors"
	"slices"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// maxUnconfirmed is how many invalidations are sent before the worker must confirm them.
// So many of the longest keys fit in a connection's queue.
const maxUnconfirmed = 512

// Invalidate hands one invalidation to the key's worker, or to the next that
// answers, for a caller that keeps no connections.
func Invalidate(ctx context.Context, r *registry.Registry, o link.Options, key string) error {
	if err := proto.CheckKey(key); err != nil {
		return err
	}
	if err := r.CheckMatched(ctx, o.App, key); err != nil {
		return err
	}
	_, err := InvalidateAll(ctx, r, o, []string{key})
	return err
}

// InvalidateAll is Invalidate for keys that the caller has checked. It connects to each
// worker once at most. With an error, it returns the keys that no worker has confirmed.
func InvalidateAll(ctx context.Context, r *registry.Registry, o link.Options, keys []string) ([]string, error) {
	listings, err := r.Listings(ctx, o.App)
	if err != nil {
		return keys, err
	}

	owned := make([][]string, len(listings))
	for _, key := range keys {
		owner := proto.Shard(proto.EscapeKey(key), len(listings))
		owned[owner] = append(owned[owner], key)
	}
	couriers := make([]courier, len(listings))
	for i, listing := range listings {
		couriers[i] = courier{listing: listing, options: o}
		defer couriers[i].close()
	}

	var unconfirmed []string
	for owner, left := range owned {
		for i := range couriers {
			left = couriers[(owner+i)%len(couriers)].deliver(ctx, left)
		}
		unconfirmed = append(unconfirmed, left...)
	}
	if len(unconfirmed) == 0 {
		return nil, nil
	}

	var failures []error
	for _, c := range couriers {
		failures = append(failures, c.err)
	}
	return unconfirmed, errors.Join(failures...)
}

// A courier takes invalidations to one worker. It connects when it first has some, and gives up at its first failure.
type courier struct {
	listing registry.Listing
	options link.Options
	conn    *link.Conn
	err     error
}

// deliver returns the keys that the worker has not confirmed.
func (c *courier) deliver(ctx context.Context, keys []string) (left []string) {
	if c.err != nil {
		return keys
	}
	left = keys
	for batch := range slices.Chunk(keys, maxUnconfirmed) {
		c.err = c.deliverBatch(ctx, batch)
		if c.err != nil {
			break
		}
		left = left[len(batch):]
	}
	return left
}

func (c *courier) deliverBatch(ctx context.Context, keys []string) error {
	if c.conn == nil {
		conn, err := link.DialListed(ctx, c.listing, c.options)
		if err != nil {
			return err
		}
		c.conn = conn
	}
	var frames []byte
	for _, key := range keys {
		frames = append(frames, link.Drop{Key: key, Invalidate: true}.Frame(c.options.App)...)
	}
	return c.conn.Deliver(ctx, frames)
}

func (c *courier) close() {
	if c.conn != nil {
		c.conn.Close()
	}
}
