// Package client tells an application which of its keys are hot, and serves
// their values from memory.
//
// Each use of a key is added to a local sum, and the sums go to the workers
// several times a second, or sooner if a key spikes. When a key's uses over all
// instances reach its rule's threshold, a worker tells every instance, and from
// then on [Client.IsHot] is true and a [Cache] keeps the key's value. No read
// ever waits for etcd or a worker: without them, keys are simply cold.
package client

import (
	"context"
	"fmt"
	"math"

	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/internal/traffic"
)

// ErrClosed is returned by a Client that has been closed.
var ErrClosed = instance.ErrClosed

// A Client is one instance of an app. It is safe for concurrent use.
type Client instance.Instance

// core returns c with the methods that only this module may use.
func (c *Client) core() *instance.Instance { return (*instance.Instance)(c) }

// New checks the configuration and starts a client, which runs until Close;
// ctx covers only this call. It does not wait for etcd: see [Client.WaitReady].
func New(ctx context.Context, config Config) (*Client, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	core := config.core()
	if err := core.Complete(); err != nil {
		return nil, fmt.Errorf("hotkey: %w", err)
	}
	r, err := config.openRegistry()
	if err != nil {
		return nil, fmt.Errorf("hotkey: %w", err)
	}

	access := instance.Access{Registry: r, Token: config.Token, GetToken: config.GetToken, Logger: config.Logger}
	return (*Client)(instance.Connect(core, access)), nil
}

// IsHot counts one use of key, and says whether the key is hot.
func (c *Client) IsHot(key string) bool { return c.use(key, 1, instance.RedisKey) }

// Use is IsHot for count uses under a key type. A count below 1 is not counted.
func (c *Client) Use(key string, count int64, keyType KeyType) bool {
	if count < 1 {
		return c.Peek(key)
	}
	count = min(count, math.MaxInt32)
	keyType = min(keyType, Other)
	return c.use(key, count, instance.KeyType(keyType))
}

func (c *Client) use(key string, count int64, keyType instance.KeyType) (hot bool) {
	core := c.core()
	if core.Observed() {
		core.Observe(key, "", traffic.Load{Uses: traffic.Count{Sum: float64(count)}})
	}
	return core.Use(key, count, keyType) != nil
}

// Peek says whether key is hot, without counting a use.
func (c *Client) Peek(key string) bool { return c.core().Peek(key) != nil }

// Invalidate drops key's value on every instance, and leaves the key hot. Call
// it after writing the value to its store.
//
// This instance drops its value first, even if the call then fails. A nil error means that every
// other instance will drop its value: as soon as the worker's push arrives if all is well, and
// within 10 s under any single fault. If the key's worker is one of JD's, the key also cools.
//
// While the client is connecting, Invalidate waits for a connection until ctx ends, but no later
// than 15 s after New, or 2 s after the last worker was lost. Past that time it fails at once.
func (c *Client) Invalidate(ctx context.Context, key string) error {
	return c.core().Invalidate(ctx, key)
}

// InvalidateMatching is Invalidate, with the same guarantee, for all keys that match a
// pattern of Redis's SCAN, such as "merchant:42:*". Pass users' text through [rules.QuotePattern].
//
// It waits for every connected worker, and fails if one is JD's or of an older release. Each
// instance compares each hot key with the pattern when the key is next read.
//
// Java and older clients know no patterns. They are sent each matching key that is pinned, or that a
// running worker has as hot. Any other key keeps its value there for up to its rule's duration.
//
// [rules.QuotePattern]: https://pkg.go.dev/github.com/hotkey/hotkey/rules#QuotePattern
func (c *Client) InvalidateMatching(ctx context.Context, pattern string) error {
	return c.core().InvalidateMatching(ctx, pattern)
}

// Remove cools key on every instance and drops its value, with the guarantees of
// Invalidate. The key turns hot again if it reaches its threshold anew. Removing
// a pinned key deletes the pin from etcd.
func (c *Client) Remove(ctx context.Context, key string) error {
	return c.core().Remove(ctx, key)
}

// WaitReady waits until the client has read its rules, has tried each worker,
// and is connected to at least one. If ctx ends first, the error says what is missing.
func (c *Client) WaitReady(ctx context.Context) error {
	return c.core().WaitReady(ctx)
}

// Close disconnects, closes the client's caches and waits for its goroutines.
// Afterwards every key is cold. The error is always nil.
func (c *Client) Close() error {
	c.core().Close()
	return nil
}
