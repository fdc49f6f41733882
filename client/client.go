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

	"github.com/hotkey/hotkey/internal/hooks"
	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/logs"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// Goroutines and locks
//
// Besides its callers' goroutines, a client has:
//   - the follower, which brings changes from etcd to applyChanges;
//   - a reader for each worker, which brings pushes to applyPush, and beside it
//     a writer and a goroutine that reconnects (see package link);
//   - the reporter, which sends what has been counted and cools expired keys;
//   - watchGaps, which drops the values whose invalidations may have been missed;
//   - the notifier, which calls Config.OnChange.
//
// A goroutine that holds one of these locks takes only those further down, and
// never two of one row:
//
//	the follower's                       held while it calls applyChanges
//	hotSet.mu, Cache.mu, link.Pool.mu    changes to the hot keys; the loads under way; the workers
//	keyList.mu, tallyShard.mu, unruledUses.mu, link.Conn.mu
//
// Reading a hot key or the pool's routes takes no lock. The locks inside xsync's
// map, otter and the logger come after all of these. A load function and OnChange
// run with no lock held, and Weigh under a lock of otter's.

const (
	// maxQueuedChanges bounds the changes that wait for Config.OnChange.
	maxQueuedChanges = 16384
	// readyPollEvery is how often WaitReady checks.
	readyPollEvery = 5 * time.Millisecond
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
	unruled  unruledUses

	loaded  atomic.Bool     // etcd has been read
	alive   context.Context // ends with Close
	stop    context.CancelFunc
	running sync.WaitGroup
	closing sync.Once

	offline bool // for package clienttest: registry, follower and pool are nil
}

// New checks the configuration and starts a client, which runs until Close;
// ctx covers only this call. It does not wait for etcd: see [Client.WaitReady].
func New(ctx context.Context, config Config) (*Client, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if err := config.complete(); err != nil {
		return nil, fmt.Errorf("hotkey: %w", err)
	}
	inside := hooks.From(ctx)
	if inside.Offline != nil {
		c := newClient(config, inside)
		c.startOffline(inside.Offline)
		return c, nil
	}

	r, err := config.openRegistry()
	if err != nil {
		return nil, fmt.Errorf("hotkey: %w", err)
	}
	c := newClient(config, inside)
	c.connect(r)
	return c, nil
}

// newClient returns a client that has no rules, and no way to get any yet.
func newClient(config Config, inside *hooks.Client) *Client {
	c := &Client{
		config: config,
		log:    logs.Limit(config.Logger).With("app", config.App),
		tally:  newTally(),
		counts: newCounts(),
	}
	c.alive, c.stop = context.WithCancel(context.Background())
	inside.CountServed = c.counts.cacheHits.Add

	notify := c.startNotifier()
	c.hot = newHotSet(config.MaxHotKeys, notify, &c.counts.droppedKeys)
	inside.HotRule = c.hot.ruleOf
	return c
}

// connect starts to follow etcd, and to talk to the workers that it lists.
func (c *Client) connect(r *registry.Registry) {
	config := &c.config
	c.registry = r

	sources := registry.RosterSources(config.App)
	sources = append(sources, registry.Rules.Of(config.App), registry.Pins.Of(config.App))
	c.follower = &registry.Follower{Sources: sources, Apply: c.applyChanges, WantPast: true, Log: c.log}
	c.pool = link.NewPool(link.PoolConfig{
		App:      config.App,
		Instance: config.Instance,
		Token:    config.Token,
		GetToken: config.GetToken,
		Log:      c.log,
		Follower: c.follower,
		OnPush:   c.applyPush,
		DropAll:  c.hot.invalidateAll,
	})
	c.follower.OnMissed = c.pool.Missed

	c.running.Go(c.watchGaps)
	c.running.Go(func() { c.follower.Run(c.alive, r) })
	c.running.Go(newReporter(c).run)
}

// startNotifier returns a function that passes a change on to OnChange without waiting.
func (c *Client) startNotifier() func(Change) {
	if c.config.OnChange == nil {
		return func(Change) {}
	}

	changes := make(chan Change, maxQueuedChanges)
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

// applyChanges takes in changes from etcd. Workers come last, as their first pushes need the rules.
func (c *Client) applyChanges(changes []registry.Entry) {
	for _, e := range changes {
		switch e.Kind {
		case registry.Rules:
			c.applyRules(e.Value)
		case registry.Pins:
			c.applyPin(e)
		}
	}
	c.pool.Note(changes)

	firstRead := !c.loaded.Swap(true)
	if firstRead && len(c.rulesInForce()) == 0 {
		c.log.Warn(`the app has no rules, so no key can turn hot; give it some with "hotkey rules set"`)
	}
}

func (c *Client) applyPin(e registry.Entry) {
	switch {
	case e.Past:
		c.hot.removedInEtcd(e.Name, e.Revision)
	case e.Pinned():
		c.hot.pin(e.Name, e.Revision)
	default:
		c.hot.unpin(e.Name, e.Revision)
	}
}

func (c *Client) applyRules(stored string) {
	list, faults := rules.Load([]byte(stored), c.rulesInForce())
	if len(faults) > 0 {
		c.log.Error("broken rules in etcd; the last good ones stay in force", "error", errors.Join(faults...))
	}
	c.hot.setRules(rules.NewSet(list))
}

func (c *Client) rulesInForce() []rules.Rule { return c.hot.rules.Load().Rules() }

// applyPush takes in one key that a worker has pushed.
func (c *Client) applyPush(r *proto.Record, origin *link.Origin) {
	key := proto.UnescapeKey(string(r.Key))
	switch {
	case r.Invalidate: // first, because Remove may be set too, for Java's sake
		c.hot.invalidate(key)
	case r.Revision != 0:
		c.hot.removedInEtcd(key, r.Revision)
	case r.Remove:
		c.hot.remove(key)
	default:
		const maxTTL = math.MaxInt64 / int64(time.Millisecond) // more would overflow a Duration
		left := time.Duration(min(r.TTL, maxTTL)) * time.Millisecond
		c.hot.markHot(key, KeyType(r.Type), left, origin, time.Now())
	}
}

// IsHot counts one use of key, and says whether the key is hot.
func (c *Client) IsHot(key string) bool { return c.use(key, 1, RedisKey) != nil }

// Use is IsHot for count uses under a key type. A count below 1 is not counted.
func (c *Client) Use(key string, count int64, keyType KeyType) bool {
	if count < 1 {
		return c.Peek(key)
	}
	count = min(count, math.MaxInt32)
	keyType = min(keyType, Other)
	return c.use(key, count, keyType) != nil
}

// Peek says whether key is hot, without counting a use.
func (c *Client) Peek(key string) bool { return c.hot.get(key) != nil }

// use counts uses of key, and returns its entry if it is hot.
//
// A hot key's uses are summed in its entry, and hotSet.sweep reports them only
// when they can renew it. All other uses go to the tally, for the next report.
// That includes a hot key's uses under another type, which workers count apart.
func (c *Client) use(key string, count int64, keyType KeyType) *hotKey {
	h := c.hot.get(key)
	isHot := h != nil
	if isHot {
		c.counts.hotUses.Add(count)
		c.hot.countUses(h, count)
		if keyType == KeyType(h.keyType.Load()) {
			return h
		}
	}

	rule := c.hot.rules.Load().Match(key)
	if rule == nil {
		if c.unruled.wanted.Load() {
			c.unruled.add(key, count)
		}
		return h
	}
	hadRoom := c.tally.add(key, keyType, count, int64(rule.Threshold), isHot)
	if !hadRoom {
		c.counts.droppedUses.Add(count)
	}
	return h
}

// WaitReady waits until the client has read its rules, has tried each worker,
// and is connected to at least one. If ctx ends first, the error says what is missing.
func (c *Client) WaitReady(ctx context.Context) error {
	poll := time.NewTicker(readyPollEvery)
	defer poll.Stop()
	for {
		why := c.whyNotReady()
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

// whyNotReady returns the first thing that WaitReady still waits for, or nil.
func (c *Client) whyNotReady() error {
	if c.alive.Err() != nil {
		return ErrClosed
	}
	if c.offline {
		return nil
	}

	loaded := c.loaded.Load()
	routes := c.pool.Routes()
	_, etcdErr := c.follower.Stale()

	switch {
	case !loaded && etcdErr != nil:
		return etcdErr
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
		if c.offline {
			c.running.Wait()
		} else {
			c.registry.Close()
			c.running.Wait()
			c.pool.Close()
		}
		c.hot.setRules(nil)
	})
	return nil
}
