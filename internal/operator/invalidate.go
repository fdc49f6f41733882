package operator

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

const (
	// maxUnconfirmed is how many invalidations are under way at once. So many of the longest keys fit in a connection's queue.
	maxUnconfirmed = 512
	// retryFor outlasts a dead worker's listing. While that lasts, the others may be too few to confirm its keys.
	retryFor   = 10 * time.Second
	retryEvery = time.Second
)

// Invalidate drops a key's value on every instance, for a caller that keeps no connections.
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

// InvalidateAll is Invalidate for keys that the caller has checked.
// With an error, it returns the keys that the workers have not confirmed.
func InvalidateAll(ctx context.Context, r *registry.Registry, o link.Options, keys []string) ([]string, error) {
	// The pool would wait for etcd and for a first worker. An operator wants to hear at once that there is none.
	if _, err := r.Listings(ctx, o.App); err != nil {
		return keys, err
	}
	pool, closePool := openPool(ctx, r, o)
	defer closePool()

	unconfirmed, err := deliverAll(ctx, pool, keys)
	// Every attempt is pushed, and costs each instance a reload. So one key tries for all.
	err = retryUnconfirmed(ctx, err, func() (err error) {
		if _, err = deliverAll(ctx, pool, unconfirmed[:1]); err == nil {
			unconfirmed, err = deliverAll(ctx, pool, unconfirmed[1:])
		}
		return err
	})
	return unconfirmed, err
}

// InvalidateMatching drops the values of all keys that match a pattern, on every instance.
func InvalidateMatching(ctx context.Context, r *registry.Registry, o link.Options, pattern *rules.Pattern) error {
	if _, err := r.Listings(ctx, o.App); err != nil {
		return err
	}
	pool, closePool := openPool(ctx, r, o)
	defer closePool()

	drop := link.PatternDrop(pattern) // Every attempt has the same number, and so costs an instance no further reload.
	return retryUnconfirmed(ctx, pool.Deliver(ctx, drop), func() error { return pool.Deliver(ctx, drop) })
}

// retryUnconfirmed calls retry for as long as the last error says that too few workers were there, up to retryFor.
func retryUnconfirmed(ctx context.Context, err error, retry func() error) error {
	for giveUpAt := time.Now().Add(retryFor); errors.Is(err, link.ErrUnconfirmed) && time.Now().Before(giveUpAt); {
		if pace.Sleep(ctx, retryEvery) != nil {
			break
		}
		err = retry()
	}
	return err
}

// openPool connects to an app's workers only to send to them.
func openPool(ctx context.Context, r *registry.Registry, o link.Options) (pool *link.Pool, closePool func()) {
	log := slog.New(slog.DiscardHandler) // Deliver's errors have the causes.
	follower := &registry.Follower{Sources: registry.RosterSources(o.App), Log: log}
	pool = link.NewPool(link.PoolConfig{App: o.App, Token: o.Token, Log: log, Follower: follower, NoValues: true})
	follower.Apply = pool.Note

	ctx, stop := context.WithCancel(ctx)
	var following sync.WaitGroup
	following.Go(func() { follower.Run(ctx, r) })
	return pool, func() {
		stop()
		following.Wait()
		pool.Close()
	}
}

// deliverAll returns the keys whose invalidation has failed, in their order, and the first error.
func deliverAll(ctx context.Context, pool *link.Pool, keys []string) (failed []string, err error) {
	confirmed := make([]bool, len(keys))
	var delivering errgroup.Group
	delivering.SetLimit(maxUnconfirmed)
	for i, key := range keys {
		delivering.Go(func() error {
			if ctx.Err() != nil { // Deliver would still send the key.
				return ctx.Err()
			}
			err := pool.Deliver(ctx, link.Drop{Key: key, Invalidate: true})
			confirmed[i] = err == nil
			return err
		})
	}
	err = delivering.Wait()

	for i, key := range keys {
		if !confirmed[i] {
			failed = append(failed, key)
		}
	}
	return failed, err
}
