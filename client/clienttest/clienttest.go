// Package clienttest gives an application's unit tests a real [client.Client]
// that uses no network, and whose keys the test heats and cools.
//
// The client behaves as one on a healthy cluster does, except that uses never
// make a key hot or renew it. It works inside [testing/synctest.Test].
package clienttest

import (
	"cmp"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/rules"
)

// A Client is a client together with the test's means to heat and cool its keys.
type Client struct {
	// Client is what the code under test is given.
	*client.Client

	t       testing.TB
	cluster *instance.StandIn
}

// New returns a client that is ready at once, and is closed when the test ends.
// rulesText is the text of a rules file, in YAML or JSON.
//
// config may be empty, or the application's own: App is "test" by default, and
// the settings for etcd are ignored. New fails the test if the rules or config are bad.
func New(t testing.TB, rulesText string, config client.Config) *Client {
	t.Helper()
	list, err := rules.Parse([]byte(rulesText))
	if err != nil {
		t.Fatalf("clienttest: bad rules: %v", err)
	}

	core := instance.Config{
		App:         cmp.Or(config.App, "test"),
		Instance:    config.Instance,
		ReportEvery: config.ReportEvery,
		MaxHotKeys:  config.MaxHotKeys,
	}
	if config.OnChange != nil {
		core.OnChange = func(key string, hot bool) { config.OnChange(client.Change{Key: key, Hot: hot}) }
	}
	if err := core.Complete(); err != nil {
		t.Fatalf("clienttest: bad config: hotkey: %v", err)
	}

	in, cluster := instance.NewStandIn(core)
	t.Cleanup(in.Close)
	cluster.SetRules(list)
	return &Client{Client: (*client.Client)(in), t: t, cluster: cluster}
}

// Heat makes key hot for its rule's duration from now, as a worker would. A key
// that is hot already keeps its value. Config.OnChange is told soon after, on its own goroutine.
//
// If the key cannot be hot, as when no rule matches it, Heat marks the test as
// failed and returns. So any goroutine may call it.
func (c *Client) Heat(key string) {
	c.t.Helper()
	if err := c.cluster.Heat(key); err != nil {
		c.t.Errorf("clienttest: cannot heat the key %.60q: %v", key, err)
	}
}

// Cool makes key cold and drops its value, as another instance's Remove would. It does nothing to a cold key.
func (c *Client) Cool(key string) { c.cluster.Cool(key) }

// Exceed puts key over its limit, as if other instances had used it up: Allow refuses the
// key for this long, unless its limit is a shadow. A time of zero ends that.
//
// Without Exceed, the client enforces each whole limit by itself. If the key has no limit, Exceed marks the test as failed and returns.
func (c *Client) Exceed(key string, retryAfter time.Duration) {
	c.t.Helper()
	if err := c.cluster.Block(key, retryAfter); err != nil {
		c.t.Errorf("clienttest: cannot put the key %.60q over its limit: %v", key, err)
	}
}
