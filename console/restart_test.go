package console

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

func (s *site) hotInShop() (keys []string) {
	for _, k := range fetch[keyList](s, "/apps/shop/keys").Hot {
		keys = append(keys, k.Key)
	}
	slices.Sort(keys)
	return keys
}

func (s *site) awaitHotInShop(want ...string) {
	s.t.Helper()
	testkit.Eventually(s.t, "the expected keys are hot", func() bool { return slices.Equal(s.hotInShop(), want) })
}

func TestARestartBringsNoCooledKeyBack(t *testing.T) {
	t.Parallel()
	config := Config{NoLogin: true, DataDir: t.TempDir()}
	s := startSite(t, startEtcd(t), config)
	r := registry.Borrow(s.etcd.Client)
	testkit.Must(t, r.Pin(t.Context(), "shop", "unpinned", 0))
	s.feedKeys("shop", time.Now().Add(-time.Minute), "back", "ended", "ignored", "in-console", "in-etcd", "unpinned")

	// Ignoring a key does not cool it.
	s.api("", "POST /apps/shop/keys/ignore", `{"key":"ignored"}`, http.StatusOK)
	s.api("", "POST /apps/shop/keys/remove", `{"key":"in-console"}`, http.StatusOK)
	testkit.Must(t, r.RemoveBatch(t.Context(), "shop", []string{"in-etcd", "back"}))
	testkit.Must(t, r.UnpinBatch(t.Context(), "shop", []string{"unpinned"}))
	testkit.Must(t, r.Pin(t.Context(), "shop", "ended", 2*time.Second))
	s.awaitHotInShop("ignored")
	s.feedKeys("shop", time.Now(), "back")

	s.stop()
	s = startSite(t, s.etcd, config)
	if got := s.hotInShop(); !slices.Equal(got, []string{"back", "ignored"}) {
		t.Errorf("after the restart, these keys are hot: %q", got)
	}
}

func TestARestartBringsNoKeyBackThatWasRemovedThroughAWorker(t *testing.T) {
	t.Parallel()
	config := Config{NoLogin: true, DataDir: t.TempDir()}
	s := startSite(t, startEtcd(t), config)
	w := cluster.Start(t, s.etcd, worker.Config{})
	p := w.Join("shop")
	remove := func(key string) {
		removal := p.Key(key, 1)
		removal.Remove = new(true)
		p.Report(removal)
		p.Until(key)
	}
	w.Await(1, "feed_connected")
	p.Report(p.Key("before", 3), p.Key("kept", 3), p.Key("meanwhile", 3))
	p.Until("meanwhile")
	s.awaitHotInShop("before", "kept", "meanwhile")
	remove("before")
	s.awaitHotInShop("kept", "meanwhile")

	// The worker keeps a removal until a console takes it.
	s.stop()
	w.Await(0, "feed_connected")
	remove("meanwhile")
	s = startSite(t, s.etcd, config)
	s.awaitHotInShop("kept")
}

func TestALongerDurationBringsNoExpiredKeyBackAtARestart(t *testing.T) {
	t.Parallel()
	config := Config{NoLogin: true, DataDir: t.TempDir()}
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("k", 60, 3, 1)+"]")
	s := startSite(t, etcd, config)
	s.feedKeys("shop", time.Now(), "k1")
	s.awaitHotInShop()

	s.stop()
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("k", 60, 3, 600)+"]")
	s = startSite(t, etcd, config)
	if got := s.hotInShop(); len(got) > 0 {
		t.Errorf("after the restart, these keys are hot: %q", got)
	}
}
