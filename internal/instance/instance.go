// Package instance is the core of the Go client: it counts uses, and knows which keys are hot.
//
// An [Instance] does no I/O itself. It leaves that to its cluster, which is either etcd and
// the workers ([Connect]) or a test ([NewStandIn]).
//
// A client.Client is an Instance with another method set, the stable public API. So
// code in this module converts a pointer to either type into a pointer to the other.
package instance

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/traffic"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// Goroutines and locks
//
// Besides its callers' goroutines, a connected instance has:
//   - the follower, which brings changes from etcd to applyChanges;
//   - a reader for each worker, which brings pushes to applyPush, and beside it
//     a writer and a goroutine that reconnects (see package link);
//   - the reporter, which sends what has been counted and cools expired keys;
//   - checkGaps, which drops the values whose invalidations may have been missed;
//   - the notifier, which calls Config.OnChange.
//
// A goroutine that holds one of these locks takes only those further down, and
// never two of one row:
//
//	the follower's             held while it calls applyChanges
//	hotSet.mu, link.Pool.mu    changes to the hot keys; the workers
//	keyList.mu, tallyStripe.mu, unruledUses.mu, traffic.Meter.mu, a stripe of ratelimit.Local, link.Conn.mu
//
// Reading a hot key or the pool's routes takes no lock. The locks inside xsync's
// map and the logger come after all of these. OnChange runs with no lock held.

const (
	// maxQueuedChanges bounds the changes that wait for Config.OnChange.
	maxQueuedChanges = 16384
	// readyPollEvery is how often WaitReady checks.
	readyPollEvery = 5 * time.Millisecond
)

// ErrClosed is returned by an Instance that has been closed.
var ErrClosed = errors.New("hotkey: the client is closed")

// A KeyType is a proto.KeyType in one byte.
type KeyType uint8

// RedisKey is the key type of a use that names none.
const RedisKey = KeyType(proto.KeyType_REDIS_KEY)

// An Instance is one running copy of an app. It is safe for concurrent use.
//
// It must have no exported or embedded field, as that would be part of client.Client too.
type Instance struct {
	config  Config
	cluster cluster
	hot     *hotSet
	tally   *tally
	counts  *counts
	unruled unruledUses
	sample  trafficSample
	limits  limits

	alive    context.Context // ends with Close
	stop     context.CancelFunc
	notifier sync.WaitGroup
	closing  sync.Once
}

// A cluster gives an instance its rules, pins and hot keys, and takes its uses and drops.
type cluster interface {
	status() status
	// pinsKnown says whether the instance has been given the pins yet.
	pinsKnown() bool
	unpin(ctx context.Context, key string) error
	// deliver returns nil once the drop is sure to reach every other instance.
	deliver(ctx context.Context, drop link.Drop) error
	// close is called once Instance.alive has ended. It waits for the cluster's goroutines.
	close()
}

// A status is how well an instance is connected.
type status struct {
	notReady           error // the first thing that WaitReady still waits for, or nil
	workers, connected int
	etcdStale          time.Duration
}

// newInstance returns an instance that has no rules yet. The caller gives it a cluster.
func newInstance(config Config) *Instance {
	in := &Instance{config: config, tally: newTally(), counts: newCounts()}
	in.limits.started = time.Now()
	in.sample.meter = traffic.NewMeter(meterSize, rand.Float64)
	in.alive, in.stop = context.WithCancel(context.Background())
	in.hot = newHotSet(config.MaxHotKeys, in.startNotifier(), in.counts)
	return in
}

// A change says that a key has turned hot or cool.
type change struct {
	key string
	hot bool
}

// startNotifier returns a function that passes a change on to OnChange without waiting.
func (in *Instance) startNotifier() func(change) {
	if in.config.OnChange == nil {
		return func(change) {}
	}

	changes := make(chan change, maxQueuedChanges)
	in.notifier.Go(func() {
		for in.alive.Err() == nil {
			select {
			case c := <-changes:
				in.config.OnChange(c.key, c.hot)
			case <-in.alive.Done():
			}
		}
	})
	return func(c change) {
		select {
		case changes <- c:
		default:
			in.counts.droppedChanges.Add(1)
		}
	}
}

func (in *Instance) rulesInForce() []rules.Rule { return in.hot.rules.Load().Rules() }

// Use counts uses of key, and returns its entry if it is hot. count is from 1 to math.MaxInt32.
//
// A hot key's uses are summed in its entry, and hotSet.sweep reports them only
// when they can renew it. All other uses go to the tally, for the next report.
// That includes a hot key's uses under another type, which workers count apart.
func (in *Instance) Use(key string, count int64, keyType KeyType) *HotKey {
	h := in.hot.get(key)
	isHot := h != nil
	if isHot {
		in.hot.countUses(h, count)
		if keyType == KeyType(h.keyType.Load()) {
			return h
		}
	}

	rule := in.hot.rules.Load().Match(key)
	if rule == nil {
		in.countUnruled(key, count)
		return h
	}
	hadRoom := in.tally.add(key, keyType, count, int64(rule.Threshold), isHot)
	if !hadRoom {
		in.counts.droppedUses.Add(count)
	}
	return h
}

func (in *Instance) countUnruled(key string, count int64) {
	in.counts.unruledUses.Add(count)
	if in.unruled.wanted.Load() {
		in.unruled.add(key, count)
	}
}

// UseEntry is Use for a caller that has the key's entry, and so saves the look-up.
func (in *Instance) UseEntry(h *HotKey, count int64, keyType KeyType) {
	if h.Cooled() || keyType != KeyType(h.keyType.Load()) {
		in.Use(h.key, count, keyType)
		return
	}
	in.hot.countUses(h, count)
}

// Peek returns key's entry, or nil if the key is cold. It counts no use.
func (in *Instance) Peek(key string) *HotKey { return in.hot.get(key) }

// ForceHot makes key hot on this instance alone, unless it is hot already.
// It returns the key's entry, or nil if the key cannot be hot.
func (in *Instance) ForceHot(key string) *HotKey { return in.hot.forceHot(key, time.Now()) }

// WaitReady waits until the instance has read its rules, has tried each worker,
// and is connected to at least one. If ctx ends first, the error says what is missing.
func (in *Instance) WaitReady(ctx context.Context) error {
	poll := time.NewTicker(readyPollEvery)
	defer poll.Stop()
	for {
		why := in.whyNotReady()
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
func (in *Instance) whyNotReady() error {
	if in.alive.Err() != nil {
		return ErrClosed
	}
	return in.cluster.status().notReady
}

// AfterClose has f called, on a goroutine of its own, once Close has been called.
func (in *Instance) AfterClose(f func()) { context.AfterFunc(in.alive, f) }

// Close disconnects and waits for the instance's goroutines. Afterwards every key is cold.
func (in *Instance) Close() {
	in.closing.Do(func() {
		in.stop()
		in.cluster.close()
		in.notifier.Wait()
		in.hot.setRules(nil)
	})
}
