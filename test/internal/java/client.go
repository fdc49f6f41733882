// Package java stands in for JD's Java client, with the habits that workers must allow for:
//
//   - It says hello without a ping, and its reports carry IDs.
//   - It reads the list of workers only now and then, and keeps its values when connections come and go.
//   - It throws pushes away until it has its rules, which can be after its hello.
//   - A push clears a key's value and makes the key hot for its rule's duration, whatever else the push says.
//   - It reports a hot key only in the key's last two seconds.
//   - A pin makes a key hot once, and removals go through etcd.
//   - It reads only the first event of each response of its watch.
//
// Unlike JD's client it reads its rules only once and only as plain JSON, and sends no hit counts and no idle pings.
package java

import (
	"cmp"
	"context"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

// nearEnd is how long before a key cools its uses are reported again.
const nearEnd = 2 * time.Second

// Config describes a Client. Zero means what JD's client does.
type Config struct {
	App string
	// ReportEvery defaults to 500 ms.
	ReportEvery time.Duration
	// ListEvery is the time between two reads of the list of workers. It defaults to 30 s.
	ListEvery time.Duration
	// RulesDelay is how long after the first hellos the rules are loaded.
	RulesDelay time.Duration
	// NoWatch loses every event of the watch of pins, which is the worst that lagging can do.
	NoWatch bool
}

// A Client runs until the test ends. It is safe for concurrent use.
type Client struct {
	t       testing.TB
	etcd    *testkit.Etcd
	config  Config
	running sync.WaitGroup

	routing sync.Mutex // taken before mu
	workers []*connection

	mu     sync.Mutex
	rules  *rules.Set // nil until they are loaded
	hot    map[string]*hotKey
	uses   map[string]int64 // since the last report
	pushes map[string]int
}

type hotKey struct {
	until time.Time
	value string
}

// Start returns a client that has said hello to the workers that are listed. It may not have its rules yet.
func Start(t testing.TB, etcd *testkit.Etcd, config Config) *Client {
	t.Helper()
	c := &Client{
		t:      t,
		etcd:   etcd,
		config: config,
		hot:    map[string]*hotKey{},
		uses:   map[string]int64{},
		pushes: map[string]int{},
	}
	t.Cleanup(func() {
		c.route(nil)
		c.running.Wait()
	})

	c.ReadWorkers()
	c.running.Go(func() { c.followEtcd(t.Context()) })
	c.every(cmp.Or(config.ReportEvery, 500*time.Millisecond), c.report)
	c.every(cmp.Or(config.ListEvery, 30*time.Second), c.ReadWorkers)
	return c
}

// every calls task at a fixed rate until the test ends.
func (c *Client) every(period time.Duration, task func()) {
	c.running.Go(func() {
		ticks := time.NewTicker(period)
		defer ticks.Stop()
		for {
			select {
			case <-c.t.Context().Done():
				return
			case <-ticks.C:
				task()
			}
		}
	})
}

// check fails the test for an error that the end of the test has not caused, and says whether there was none.
func (c *Client) check(ctx context.Context, err error) (ok bool) {
	if err != nil && ctx.Err() == nil {
		c.t.Errorf("the Java client failed: %v", err)
	}
	return err == nil
}

// HasRules says whether the rules have been loaded.
func (c *Client) HasRules() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.rules != nil
}

// Use counts one use of key, and says whether it is hot.
func (c *Client) Use(key string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.rules.Match(key) == nil {
		return false
	}

	h := c.find(key)
	if h == nil || time.Until(h.until) <= nearEnd {
		c.uses[key]++
	}
	return h != nil
}

// Peek says whether key is hot, and counts nothing.
func (c *Client) Peek(key string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.find(key) != nil
}

// Set caches a value if key is hot.
func (c *Client) Set(key, value string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if h := c.find(key); h != nil {
		h.value = value
	}
}

// Get returns key's cached value, or "".
func (c *Client) Get(key string) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if h := c.find(key); h != nil {
		return h.value
	}
	return ""
}

// Pushes returns how many pushes of key the client has acted on. Each has cleared the key's value.
func (c *Client) Pushes(key string) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pushes[key]
}

// find returns nil for a cold key. The caller holds mu.
func (c *Client) find(key string) *hotKey {
	if h := c.hot[key]; h != nil && time.Now().Before(h.until) {
		return h
	}
	return nil
}

// apply acts on a push, a pin or the end of one. The caller holds mu.
func (c *Client) apply(key string, remove bool) {
	rule := c.rules.Match(key)
	if remove || rule == nil {
		delete(c.hot, key)
		return
	}
	c.hot[key] = &hotKey{until: time.Now().Add(rule.Duration)}
}
