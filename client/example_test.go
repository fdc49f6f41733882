package client_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"os"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/embedded"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/worker"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// startCluster stands in for a deployment in which 100 uses in 2 s make any key of app shop hot.
func startCluster() (endpoints []string, stop func()) {
	dir := must(os.MkdirTemp("", "hotkey-example"))
	etcd := must(embedded.Start(dir, "127.0.0.1:0"))
	config := clientv3.Config{Endpoints: []string{etcd.URL}}
	r := must(registry.Open(config))
	defer r.Close()
	ctx, cancel := context.WithCancel(context.Background())
	const rules = `[{"key":"*","interval":2,"threshold":100,"duration":60}]`
	_ = must(r.Replace(ctx, registry.Entry{Kind: registry.Rules, Scope: "shop"}, rules))

	w := must(worker.New(worker.Config{Etcd: config, Listen: "127.0.0.1:0", Logger: slog.New(slog.DiscardHandler)}))
	done := make(chan error)
	go func() { done <- w.Run(ctx) }()
	return config.Endpoints, func() {
		cancel()
		if err := <-done; err != nil {
			log.Print(err)
		}
		etcd.Stop()
		_ = os.RemoveAll(dir)
	}
}

// Throttle a user who sends too much, over all instances together.
func ExampleClient_IsHot() {
	endpoints, stop := startCluster()
	defer stop()

	changes := make(chan client.Change, 1)
	hotkeys, err := client.New(context.Background(), client.Config{
		App:       "shop",
		Endpoints: endpoints,
		OnChange:  func(c client.Change) { changes <- c },
	})
	if err != nil {
		panic(err)
	}
	defer hotkeys.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := hotkeys.WaitReady(ctx); err != nil {
		log.Print(err) // it keeps trying, and meanwhile every key is cold
	}

	for range 100 {
		hotkeys.IsHot("user__scraper")
	}
	fmt.Printf("%+v\n", <-changes)
	fmt.Println(hotkeys.IsHot("user__scraper"), hotkeys.IsHot("user__customer"))
	// Output:
	// {Key:user__scraper Hot:true}
	// true false
}

// Serve a hot product from memory, and drop it everywhere on a write.
func ExampleCache_Get() {
	endpoints, stop := startCluster()
	defer stop()

	ctx := context.Background()
	hotkeys := must(client.New(ctx, client.Config{App: "shop", Endpoints: endpoints}))
	defer hotkeys.Close()
	prices := must(client.NewCache(hotkeys, client.CacheConfig[int]{}))

	price := 30
	queries := 0
	query := func(context.Context, string) (int, error) {
		queries++
		return price, nil
	}
	for !hotkeys.Peek("sku__1") { // the spike begins
		_ = must(prices.Get(ctx, "sku__1", query))
	}
	queries = 0
	for range 1000 {
		_ = must(prices.Get(ctx, "sku__1", query))
	}
	fmt.Println("at most one query for 1000 reads:", queries <= 1)

	price = 25
	if err := hotkeys.Invalidate(ctx, "sku__1"); err != nil {
		log.Print(err) // other instances may serve the old price until it expires
	}
	fmt.Println(prices.Get(ctx, "sku__1", query))
	// Output:
	// at most one query for 1000 reads: true
	// 25 <nil>
}

// Load a page of products with one query for all that are not in memory.
func ExampleCache_GetMany() {
	endpoints, stop := startCluster()
	defer stop()

	ctx := context.Background()
	hotkeys := must(client.New(ctx, client.Config{App: "shop", Endpoints: endpoints}))
	defer hotkeys.Close()
	prices := must(client.NewCache(hotkeys, client.CacheConfig[int]{}))

	table := map[string]int{"sku__1": 30, "sku__2": 45}
	var lastQuery []string
	query := func(_ context.Context, keys []string) (map[string]int, error) {
		lastQuery = keys
		rows := map[string]int{}
		for _, key := range keys {
			if price, found := table[key]; found {
				rows[key] = price
			}
		}
		return rows, nil
	}
	for { // sku__1 has a spike, until it is served from memory
		_ = must(prices.GetMany(ctx, []string{"sku__1"}, query))
		if _, kept := prices.Lookup("sku__1"); kept {
			break
		}
	}

	fmt.Println(prices.GetMany(ctx, []string{"sku__1", "sku__2", "sku__3"}, query))
	fmt.Println("queried:", lastQuery)
	// Output:
	// map[sku__1:30 sku__2:45] <nil>
	// queried: [sku__2 sku__3]
}
