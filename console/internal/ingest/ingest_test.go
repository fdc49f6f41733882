package ingest

import (
	"context"
	"log/slog"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/console/internal/hot"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/internal/serve"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

func openStore(t *testing.T) *store.Store {
	history, err := store.Open(t.Context(), t.TempDir())
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, history.Close()) })
	return history
}

// newReceiver returns a Receiver for which keys that start with "sku" are hot for ten minutes.
func newReceiver(history *store.Store) *Receiver {
	set := rules.NewSet([]rules.Rule{{Key: "sku", Prefix: true, Duration: 10 * time.Minute}})
	rulesOf := func(string) *rules.Set { return set }
	return NewReceiver(rulesOf, hot.NewTable(), history, slog.New(slog.DiscardHandler))
}

// runWithFeed runs r, sends it keys, and stops it while the feed is still open.
func runWithFeed(t *testing.T, r *Receiver, keys ...feed.Key) {
	listener, err := serve.Listen("--listen", "127.0.0.1:0", nil, func(net.Addr) {})
	testkit.Must(t, err)
	conn, err := net.Dial("tcp", listener.Addr().String())
	testkit.Must(t, err)
	defer func() { _ = conn.Close() }()

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	ended := make(chan struct{})
	go func() {
		r.Run(ctx, listener)
		close(ended)
	}()

	for _, message := range []feed.Message{{Type: feed.HotKeys, Keys: keys}, {Type: feed.Ping}} {
		_, err := conn.Write(message.Encode())
		testkit.Must(t, err)
	}
	if answer, err := feed.NewReader(conn).Read(); answer.Type != feed.Pong {
		t.Errorf("a ping was answered with %+v, %v", answer, err)
	}

	cancel()
	<-ended
}

func pushed(key string, age time.Duration) feed.Key {
	return feed.Key{App: "shop", Key: key, Time: time.Now().Add(-age).UnixMilli()}
}

func hotKeys(r *Receiver) []string {
	var keys []string
	for _, k := range r.hot.List("shop", r.rulesOf("shop"), time.Now()) {
		keys = append(keys, k.Key)
	}
	slices.Sort(keys)
	return keys
}

func TestAFeedBecomesHotKeysAndHistory(t *testing.T) {
	history := openStore(t)
	r := newReceiver(history)
	runWithFeed(t, r,
		pushed("sku-hot", 0),
		pushed("sku-removed", time.Minute),
		feed.Key{App: "shop", Key: "sku-removed", Remove: true},
		pushed("sku-cooled", 30*time.Minute),
		pushed("no rule", 0),
		pushed("sku"+strings.Repeat("x", proto.MaxKey), 0),
	)

	if got := hotKeys(r); !slices.Equal(got, []string{"sku-hot"}) {
		t.Errorf("hot are %q", got)
	}

	detections, err := history.Search(t.Context(), store.Filter{Apps: store.AllApps}, 10)
	testkit.Must(t, err)
	var stored []string
	for _, d := range detections {
		stored = append(stored, d.Key)
	}
	if !slices.Equal(stored, []string{"sku-hot", "sku-removed", "sku-cooled"}) {
		t.Errorf("the history has %q", stored)
	}
	testkit.Must(t, r.StoreError())
}

func TestHotKeysAreRestored(t *testing.T) {
	history := openStore(t)
	runWithFeed(t, newReceiver(history), pushed("sku-hot", 0), pushed("sku-cooled", 30*time.Minute))

	restarted := newReceiver(history)
	restarted.RestoreHotKeys(t.Context())
	if got := hotKeys(restarted); !slices.Equal(got, []string{"sku-hot"}) {
		t.Errorf("hot are %q", got)
	}
}

func TestKeysAreHotAlthoughTheDatabaseFails(t *testing.T) {
	history := openStore(t)
	testkit.Must(t, history.Close())
	r := newReceiver(history)
	runWithFeed(t, r, pushed("sku-hot", 0))

	if r.StoreError() == nil {
		t.Error("the failure is not reported")
	}
	if got := hotKeys(r); !slices.Equal(got, []string{"sku-hot"}) {
		t.Errorf("hot are %q", got)
	}
}

func TestAWrongClockIsReplaced(t *testing.T) {
	now := time.Now()
	wantAge := map[time.Duration]time.Duration{
		-time.Second:                  0,
		maxDetectionAge:               maxDetectionAge,
		maxDetectionAge + time.Second: 0,
	}
	for age, want := range wantAge {
		if got := now.Sub(plausibleTime(now.Add(-age), now)); got != want {
			t.Errorf("an age of %v became %v, want %v", age, got, want)
		}
	}
}
