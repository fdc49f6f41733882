// Package client tells an application which of its keys are hot, and serves
// their values from memory.
//
// Each use of a key is added to a local sum, and the sums go to the workers
// every 50 ms. When a key's uses over all instances reach its rule's
// threshold, a worker tells every instance, and from then on [Client.IsHot]
// is true and a [Cache] keeps the key's value. No read ever waits for etcd or
// a worker: without them, keys are simply cold.
package client

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/logs"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// ErrClosed is returned by a Client that has been closed.
var ErrClosed = errors.New("hotkey: the client is closed")

// A Client is one instance of an app. It is safe for concurrent use.
type Client struct {
	config   Config
	log      *slog.Logger
	registry *registry.Registry
	follower *registry.Follower
	pool     *link.Pool
	hot      *hotSet
	tally    *tally
	counts   *counts

	loaded  atomic.Bool     // etcd has been read
	alive   context.Context // ends with Close
	stop    context.CancelFunc
	running sync.WaitGroup
	closing sync.Once
}

// New checks the configuration and starts a client, which runs until Close;
// ctx covers only this call. It does not wait for etcd: see [Client.WaitReady].
func New(ctx context.Context, config Config) (*Client, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	r, err := config.open()
	if err != nil {
		return nil, fmt.Errorf("hotkey: %w", err)
	}
	c := &Client{config: config, log: logs.Limit(config.Logger).With("app", config.App), registry: r, tally: newTally(), counts: newCounts()}
	c.alive, c.stop = context.WithCancel(context.Background())
	c.hot = newHotSet(config.MaxHotKeys, c.startNotifier(), &c.counts.droppedKeys)
	// While a connection is down, or not yet up, invalidations pass this instance by.
	c.pool = link.NewPool(link.Options{App: config.App, Token: config.Token, OnPush: c.pushed}, c.log, c.hot.invalidateAll)
	c.follower = &registry.Follower{
		Sources: append(registry.RosterSources(config.App), registry.Rules.Of(config.App), registry.Pins.Of(config.App)),
		Apply:   c.apply, Log: c.log,
	}
	c.running.Go(func() { c.follower.Run(c.alive, r) })
	c.running.Go(newReporter(c).run)
	return c, nil
}

// startNotifier returns a function that passes a change on to OnChange without waiting.
func (c *Client) startNotifier() func(Change) {
	if c.config.OnChange == nil {
		return func(Change) {}
	}
	changes := make(chan Change, 16384)
	c.running.Go(func() {
		for c.alive.Err() == nil {
			select {
			case change := <-changes:
				c.config.OnChange(change)
			case <-c.alive.Done():
			}
		}
	})
	return func(change Change) {
		select {
		case changes <- change:
		default:
			c.counts.droppedChanges.Add(1)
		}
	}
}

// apply takes in changes from etcd. Workers come last, as their first pushes need the rules.
func (c *Client) apply(changes []registry.Entry) {
	for _, e := range changes {
		switch e.Kind {
		case registry.Rules:
			list, faults := rules.Load([]byte(e.Value), c.hot.rules.Load().Rules())
			if len(faults) > 0 {
				c.log.Error("broken rules in etcd; the last good ones stay in force", "error", errors.Join(faults...))
			}
			c.hot.setRules(rules.NewSet(list))
		case registry.Pins:
			c.hot.setPinned(e.Name, e.Pinned())
		}
	}
	c.pool.Note(changes)
	if !c.loaded.Swap(true) && len(c.hot.rules.Load().Rules()) == 0 {
		c.log.Warn(`the app has no rules, so no key can turn hot; give it some with "hotkey rules set"`)
	}
}

func (c *Client) pushed(r *proto.Record) {
	switch key := proto.UnescapeKey(string(r.Key)); {
	case r.Invalidate:
		c.hot.invalidate(key)
	case r.Remove:
		c.hot.remove(key)
	default:
		c.hot.heat(key, KeyType(r.Type), time.Duration(min(r.TTL, math.MaxInt64/int64(time.Millisecond)))*time.Millisecond, time.Now())
	}
}

// IsHot counts one use of key, and says whether the key is hot.
func (c *Client) IsHot(key string) bool { return c.use(key, 1, RedisKey) != nil }

// Use is IsHot for count uses under a key type. A count below 1 is not counted.
func (c *Client) Use(key string, count int64, keyType KeyType) bool {
	if count < 1 {
		return c.Peek(key)
	}
	return c.use(key, min(count, math.MaxInt32), min(keyType, Other)) != nil
}

// Peek says whether key is hot, without counting a use.
func (c *Client) Peek(key string) bool { return c.hot.get(key) != nil }

func (c *Client) use(key string, count int64, keyType KeyType) *hotKey {
	h := c.hot.get(key)
	if h != nil {
		c.counts.hotUses.Add(count)
		if h.uses.add(count); keyType == KeyType(h.keyType.Load()) {
			return h
		}
	}
	if rule := c.hot.rules.Load().Match(key); rule != nil {
		if h == nil {
			c.counts.coldUses.Add(count)
		}
		if !c.tally.add(key, keyType, count, int64(rule.Threshold), h != nil) {
			c.counts.droppedUses.Add(count)
		}
	}
	return h
}

// WaitReady waits until the client has read its rules, has tried each worker,
// and is connected to at least one. If ctx ends first, the error says what is missing.
func (c *Client) WaitReady(ctx context.Context) error {
	poll := time.NewTicker(5 * time.Millisecond)
	defer poll.Stop()
	for {
		why := c.unready()
		if why == nil || errors.Is(why, ErrClosed) {
			return why
		}
		select {
		case <-poll.C:
		case <-ctx.Done():
			return fmt.Errorf("hotkey: not ready: %w: %w", why, ctx.Err())
		}
	}
}

func (c *Client) unready() error {
	loaded, routes := c.loaded.Load(), c.pool.Routes()
	_, stale := c.follower.Stale()
	switch {
	case c.alive.Err() != nil:
		return ErrClosed
	case !loaded && stale != nil:
		return stale
	case !loaded:
		return errors.New("etcd has not answered yet")
	case routes.Listed == 0:
		return errors.New("no worker is registered in etcd")
	case len(routes.Up) == 0 && routes.Err != nil:
		return routes.Err
	case len(routes.Up) == 0 || !routes.Settled:
		return errors.New("still connecting to the workers")
	}
	return nil
}

// Close disconnects, closes the client's caches and waits for its goroutines.
// Afterwards every key is cold. The error is always nil.
func (c *Client) Close() error {
	c.closing.Do(func() {
		c.stop()
		c.registry.Close()
		c.running.Wait()
		c.pool.Close()
		c.hot.setRules(nil)
	})
	return nil
}
