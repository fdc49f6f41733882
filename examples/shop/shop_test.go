package main

import (
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

func startRedis(t *testing.T) *redis.Client {
	if _, err := exec.LookPath("redis-server"); err != nil {
		testkit.Missing(t, "redis-server")
	}
	address, log := testkit.FreeAddress(t), new(testkit.Buffer)
	host, port, _ := net.SplitHostPort(address)
	server := exec.CommandContext(t.Context(), "redis-server", "--bind", host, "--port", port, "--save", "", "--dir", t.TempDir())
	server.Stdout = log
	testkit.Must(t, server.Start())
	log.Await(t, "Ready to accept connections")
	db := redis.NewClient(&redis.Options{Addr: address})
	t.Cleanup(func() { _, _ = db.Close(), server.Wait() })
	return db
}

func TestTwoInstances(t *testing.T) {
	db, etcd := startRedis(t), testkit.StartEtcd(t)
	file, err := os.ReadFile("rules.yaml")
	testkit.Must(t, err)
	list, err := rules.Parse(file)
	testkit.Must(t, err)
	etcd.Put("/jd/rules/shop", string(rules.Marshal(list)))
	cluster.Start(t, etcd, worker.Config{})
	var urls []string
	var instances []*client.Client
	for range 2 {
		hotkeys, err := client.New(t.Context(), client.Config{App: "shop", Endpoints: []string{etcd.URL}})
		testkit.Must(t, err)
		defer hotkeys.Close()
		testkit.Must(t, hotkeys.WaitReady(t.Context()))
		handler, err := newShop(hotkeys, db)
		testkit.Must(t, err)
		server := httptest.NewServer(handler)
		defer server.Close()
		urls, instances = append(urls, server.URL+"/products/1"), append(instances, hotkeys)
	}
	expect := func(instance, status int, page string) {
		t.Helper()
		if gotStatus, got := testkit.Get(t, urls[instance]); gotStatus != status || status == http.StatusOK && got != page {
			t.Fatalf("instance %d answered %d %q, want %d %q", instance, gotStatus, got, status, page)
		}
	}

	testkit.Eventually(t, "the missing product is hot", func() bool {
		hot := instances[0].Peek("sku__1") && instances[1].Peek("sku__1")
		expect(0, http.StatusNotFound, "")
		expect(1, http.StatusNotFound, "")
		return hot
	})
	testkit.Must(t, db.Set(t.Context(), "sku__1", "behind the shop's back", 0).Err())
	expect(0, http.StatusNotFound, "") // so neither asks Redis
	expect(1, http.StatusNotFound, "")

	testkit.Request(t, http.MethodPut, urls[0], "a teapot")
	expect(0, http.StatusOK, "a teapot")
	testkit.Eventually(t, "the other instance sees the write", func() bool { _, page := testkit.Get(t, urls[1]); return page == "a teapot" })
	testkit.Must(t, db.Del(t.Context(), "sku__1").Err())
	expect(1, http.StatusOK, "a teapot")

	for i := range 100 { // neither instance sees enough alone
		if status, _ := testkit.Get(t, urls[i%2], "X-User", "scraper"); status == http.StatusTooManyRequests {
			t.Fatalf("request %d was throttled", i+1)
		}
	}
	testkit.Eventually(t, "the scraper is hot", func() bool { return instances[1].Peek("user__scraper") })
	scraper, _ := testkit.Get(t, urls[1], "X-User", "scraper")
	if customer, _ := testkit.Get(t, urls[1], "X-User", "customer"); scraper != http.StatusTooManyRequests || customer != http.StatusOK {
		t.Errorf("the scraper got %d and a customer %d", scraper, customer)
	}
}
