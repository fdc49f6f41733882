package client

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

// usersClient returns a client that caches users' keys but not their carts, and a cache of each key's own text.
func usersClient(t *testing.T, config CacheConfig[string]) (*Client, *instance.StandIn, *Cache[string]) {
	c, cluster := standIn(t)
	list, err := rules.Parse([]byte(`
- {match: "user:*", interval: 1s, threshold: 1, duration: 1h}
- {match: "user:*:cart", threshold: never}`))
	testkit.Must(t, err)
	cluster.SetRules(list)
	cache, err := NewCache(c, config)
	testkit.Must(t, err)
	return c, cluster, cache
}

func loadKey(_ context.Context, key string) (string, error) { return key, nil }

func TestNothingHeatsAKeyWhoseThresholdIsNever(t *testing.T) {
	c, cluster, cache := usersClient(t, CacheConfig[string]{})
	const cart = "user:1:cart"
	cluster.Pin(cart)
	testkit.ExpectError(t, cluster.Heat(cart), "threshold: never")
	if cache.ForceSet(cart, "value") || c.IsHot(cart) {
		t.Error("the cart is hot")
	}
	if uses := c.Stats().Uses; uses != 1 {
		t.Errorf("it has counted %d uses", uses)
	}

	cluster.SetRules(anyKeyFor(rules.MaxInterval))
	if !c.Peek(cart) {
		t.Fatal("the pin has no effect under other rules")
	}
	cluster.SetRules([]rules.Rule{{Key: rules.Any, Never: true}})
	if c.Peek(cart) {
		t.Error("the cart has stayed hot")
	}
}

func TestInvalidateMatchingDropsOnlyItsKeysValues(t *testing.T) {
	c, cluster, cache := usersClient(t, CacheConfig[string]{})
	keeps := map[string]bool{"user:1:profile": false, "user:1:feed": false, "user:12:profile": true}
	for key := range keeps {
		testkit.Must(t, cluster.Heat(key))
		cache.Set(key, "old")
	}

	testkit.Must(t, c.InvalidateMatching(t.Context(), "user:1:*"))
	for key, want := range keeps {
		if _, kept := cache.Lookup(key); kept != want || !c.Peek(key) {
			t.Errorf("%s: its value is kept: %v; it is hot: %v", key, kept, c.Peek(key))
		}
	}
	testkit.ExpectError(t, c.InvalidateMatching(t.Context(), "user:[1"), "pattern")
}

func TestReadsAreSampledWithTheirBytes(t *testing.T) {
	weigh := func(_, value string) uint32 { return uint32(len(value)) }
	c, cluster, cache := usersClient(t, CacheConfig[string]{Weigh: weigh, CountBytes: true})
	testkit.Must(t, cluster.Heat("user:1"))
	readAll := func() string {
		c.IsHot("user:2")
		_, err := cache.Get(t.Context(), "user:1", loadKey)
		testkit.Must(t, err)
		_, err = cache.GetMany(t.Context(), []string{"user:1", "other"}, func(context.Context, []string) (map[string]string, error) {
			return map[string]string{"other": "abc"}, nil
		})
		testkit.Must(t, err)

		var rows []string
		for _, r := range cluster.Sample() {
			rows = append(rows, fmt.Sprintf("%s %v/%v %vB", r.Key, r.Uses.Sum, r.Served, r.Bytes.Sum))
		}
		return strings.Join(rows, ", ")
	}

	if got := readAll(); got != "" {
		t.Errorf("while nobody looks, the sample has %s", got)
	}
	if totals := cluster.Totals(); totals.GetUses() != 3 || totals.GetUnruled() != 1 || totals.GetBytes() != 15 {
		t.Errorf("the totals are %v", totals)
	}
	cluster.Look(false)
	if got := readAll(); got != "user:1 2/2 12B, user:2 1/0 0B" {
		t.Errorf("of the keys with a rule, the sample has %s", got)
	}
	cluster.Look(true)
	if got := readAll(); got != "other 1/0 3B, user:1 2/2 12B, user:2 1/0 0B" {
		t.Errorf("of all keys, the sample has %s", got)
	}
}
