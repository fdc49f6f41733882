package main

import (
	_ "embed"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clienttest"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

//go:embed rules.yaml
var shopRules string

func startRedis(t *testing.T) *redis.Client {
	db := redis.NewClient(&redis.Options{Addr: testkit.StartRedis(t).Address})
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// startCluster starts etcd with the shop's rules, and a worker.
func startCluster(t *testing.T) *testkit.Etcd {
	list, err := rules.Parse([]byte(shopRules))
	testkit.Must(t, err)

	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", string(rules.Marshal(list)))
	cluster.Start(t, etcd, worker.Config{})
	return etcd
}

// An instance is one running shop.
type instance struct {
	hotkeys    *client.Client
	productURL string // of the product sku__1
}

func startInstance(t *testing.T, etcd *testkit.Etcd, db *redis.Client) instance {
	hotkeys, err := client.New(t.Context(), client.Config{App: "shop", Endpoints: []string{etcd.URL}})
	testkit.Must(t, err)
	t.Cleanup(func() { _ = hotkeys.Close() })
	testkit.Must(t, hotkeys.WaitReady(t.Context()))
	return serveShop(t, hotkeys, db)
}

func serveShop(t *testing.T, hotkeys *client.Client, db *redis.Client) instance {
	handler, err := newShop(hotkeys, db)
	testkit.Must(t, err)
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return instance{hotkeys: hotkeys, productURL: server.URL + "/products/1"}
}

func (i instance) expectMissing(t *testing.T) {
	t.Helper()
	if status, page := testkit.Get(t, i.productURL); status != http.StatusNotFound {
		t.Fatalf("got %d %q, want 404", status, page)
	}
}

func (i instance) expectPage(t *testing.T, want string) {
	t.Helper()
	if status, page := testkit.Get(t, i.productURL); status != http.StatusOK || page != want {
		t.Fatalf("got %d %q, want 200 %q", status, page, want)
	}
}

func (i instance) statusFor(t *testing.T, user string) int {
	t.Helper()
	status, _ := testkit.Get(t, i.productURL, "X-User", user)
	return status
}

// A test of one instance needs no etcd and no worker.
func TestAUserIsThrottledOnlyWhileOverTheLimit(t *testing.T) {
	hotkeys := clienttest.New(t, shopRules, client.Config{})
	shop := serveShop(t, hotkeys.Client, startRedis(t))
	testkit.Request(t, http.MethodPut, shop.productURL, "a teapot")

	hotkeys.Exceed("user__scraper", time.Hour)
	if status := shop.statusFor(t, "scraper"); status != http.StatusTooManyRequests {
		t.Errorf("the scraper got %d, want 429", status)
	}
	if status := shop.statusFor(t, "customer"); status != http.StatusOK {
		t.Errorf("a customer got %d, want 200", status)
	}

	hotkeys.Exceed("user__scraper", 0)
	if status := shop.statusFor(t, "scraper"); status != http.StatusOK {
		t.Errorf("the scraper got %d once it was within its limit, want 200", status)
	}
}

func TestTwoInstances(t *testing.T) {
	db := startRedis(t)
	etcd := startCluster(t)
	first := startInstance(t, etcd, db)
	second := startInstance(t, etcd, db)

	// Once a missing product is hot, neither instance asks Redis for it.
	testkit.Eventually(t, "the missing product is hot", func() bool {
		hot := first.hotkeys.Peek("sku__1") && second.hotkeys.Peek("sku__1")
		first.expectMissing(t)
		second.expectMissing(t)
		return hot
	})
	testkit.Must(t, db.Set(t.Context(), "sku__1", "behind the shop's back", 0).Err())
	first.expectMissing(t)
	second.expectMissing(t)

	// A write through one instance reaches both, and is then served from memory.
	testkit.Request(t, http.MethodPut, first.productURL, "a teapot")
	first.expectPage(t, "a teapot")
	testkit.Eventually(t, "the other instance sees the write", func() bool {
		_, page := testkit.Get(t, second.productURL)
		return page == "a teapot"
	})
	testkit.Must(t, db.Del(t.Context(), "sku__1").Err())
	second.expectPage(t, "a teapot")

	// A scraper that floods one instance is refused by the other too, where it asks at half its limit.
	var lastAsked time.Time
	testkit.Eventually(t, "the other instance refuses the scraper", func() bool {
		for range 20 {
			first.statusFor(t, "scraper")
		}
		if time.Since(lastAsked) < time.Second/5 {
			return false
		}
		status := second.statusFor(t, "scraper")
		lastAsked = time.Now()
		return status == http.StatusTooManyRequests
	})
	if status := second.statusFor(t, "customer"); status != http.StatusOK {
		t.Errorf("a customer got %d, want 200", status)
	}
}
