package clienttest_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clienttest"
	"github.com/hotkey/hotkey/internal/testkit"
)

const (
	skuRules = `- {key: sku__, prefix: true, interval: 2s, threshold: 5, duration: 1m}`
	key      = "sku__1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// newReader returns a function that reads key through a cache, and checks which load its value came from.
func newReader(t *testing.T, c *clienttest.Client) (expectLoad func(when string, want int)) {
	cache, err := client.NewCache(c.Client, client.CacheConfig[int]{})
	testkit.Must(t, err)
	loads := 0
	load := func(ctx context.Context, _ string) (int, error) {
		loads++
		return loads, ctx.Err()
	}
	return func(when string, want int) {
		t.Helper()
		got, err := cache.Get(t.Context(), key, load)
		if got != want || err != nil {
			t.Fatalf("%s: got the value of load %d and the error %v, want load %d", when, got, err, want)
		}
	}
}

func TestValuesAreKeptAndDroppedAsOnACluster(t *testing.T) {
	c := clienttest.New(t, skuRules, client.Config{})
	expectLoad := newReader(t, c)
	expectLoad("cold", 1)
	expectLoad("still cold", 2)

	c.Heat(key)
	expectLoad("hot", 3)
	c.Heat(key)
	expectLoad("renewed", 3)

	testkit.Must(t, c.Invalidate(t.Context(), key))
	expectLoad("invalidated", 4)
	expectLoad("hot after the invalidation", 4)

	c.Cool(key)
	c.Heat(key)
	expectLoad("cooled and heated", 5)

	testkit.Must(t, c.Remove(t.Context(), key))
	expectLoad("removed", 6)
	expectLoad("cold after the removal", 7)
}

func TestItIsHealthyUntilClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := clienttest.New(t, skuRules, client.Config{})
		testkit.Must(t, c.WaitReady(t.Context()))
		c.IsHot(key)
		c.Heat(key)
		c.IsHot(key)
		time.Sleep(30 * time.Second)

		want := client.Stats{App: "test", Uses: 2, HotHits: 1, HotKeys: 1, Rules: 1, Ready: true, Workers: 1, Connected: 1}
		if got := c.Stats(); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}

		ended, cancel := context.WithCancel(t.Context())
		cancel()
		if err := c.Invalidate(ended, key); !errors.Is(err, context.Canceled) {
			t.Errorf("with an ended context, Invalidate returned %v", err)
		}

		testkit.Must(t, c.Close())
		for _, err := range []error{c.WaitReady(t.Context()), c.Invalidate(t.Context(), key), c.Remove(t.Context(), key)} {
			if !errors.Is(err, client.ErrClosed) {
				t.Errorf("after Close, got %v", err)
			}
		}
	})
}

func TestOnlyHeatMakesAKeyHotAndOnlyForItsDuration(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var changes []client.Change
		onChange := func(change client.Change) { changes = append(changes, change) }
		c := clienttest.New(t, skuRules, client.Config{OnChange: onChange})
		expectLoad := newReader(t, c)
		c.Use("sku__busy", 1000, client.RedisKey)

		c.Heat(key)
		expectLoad("hot", 1)
		time.Sleep(59 * time.Second)
		c.Use(key, 1000, client.RedisKey)
		expectLoad("just before the end", 1)
		time.Sleep(2 * time.Second)

		synctest.Wait()
		want := []client.Change{{Key: key, Hot: true}, {Key: key, Hot: false}}
		if !slices.Equal(changes, want) {
			t.Errorf("OnChange was told %v, want %v", changes, want)
		}
	})

	// The cache's store has a finalizer, which would crash the process if it touched a channel of the bubble.
	runtime.GC()
}

func TestTheApplicationsEtcdIsNotDialled(t *testing.T) {
	etcd, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testkit.Must(t, err)
	t.Cleanup(func() { _ = etcd.Close() })

	c := clienttest.New(t, skuRules, client.Config{App: "shop", Endpoints: []string{etcd.Addr().String()}})
	testkit.Must(t, c.Remove(t.Context(), key))

	testkit.Must(t, etcd.SetDeadline(time.Now().Add(200*time.Millisecond)))
	if conn, err := etcd.Accept(); err == nil {
		_ = conn.Close()
		t.Error("the client connected")
	}
}

// A failureLog is a test that notes its failures instead of failing.
type failureLog struct {
	testing.TB
	text string
}

func (l *failureLog) Errorf(format string, args ...any) { l.text += fmt.Sprintf(format, args...) }

func (l *failureLog) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	runtime.Goexit()
}

func TestMistakesFailTheTest(t *testing.T) {
	for _, mistake := range []struct {
		rules  string
		config client.Config
		heat   []string
		want   string
	}{
		{rules: "", want: "bad rules: there are no rules here"},
		{rules: "rules.yaml", want: "bad rules: line 1: expected a list of rules"},
		{rules: "- {key: a, interval: 1s, duration: 1m}", want: "threshold"},
		{rules: skuRules, config: client.Config{MaxHotKeys: -1}, want: "bad config: hotkey: Config.MaxHotKeys"},
		{rules: skuRules, heat: []string{"user__1"}, want: `cannot heat the key "user__1": no rule matches it`},
		{rules: skuRules, heat: []string{key + strings.Repeat("x", 5000)}, want: "4096"},
		{
			rules:  skuRules,
			config: client.Config{MaxHotKeys: 1},
			heat:   []string{key, "sku__2"},
			want:   "raise Config.MaxHotKeys",
		},
	} {
		log := &failureLog{TB: t}
		var test sync.WaitGroup
		test.Go(func() {
			c := clienttest.New(log, mistake.rules, mistake.config)
			for _, key := range mistake.heat {
				c.Heat(key)
			}
		})
		test.Wait()

		if !strings.Contains(log.text, mistake.want) {
			t.Errorf("the test failed with %q, want %q in it", log.text, mistake.want)
		}
	}
}
