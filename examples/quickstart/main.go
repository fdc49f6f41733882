// Quickstart reads a price until its key turns hot, and then changes the price.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"time"

	"github.com/hotkey/hotkey/client"
)

func main() {
	etcd := flag.String("etcd", "http://127.0.0.1:2379", "etcd's URL")
	flag.Parse()
	if err := run(*etcd); err != nil {
		log.Fatal(err)
	}
}

func run(etcd string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()

	hotkeys, err := client.New(ctx, client.Config{App: "shop", Endpoints: []string{etcd}})
	if err != nil {
		return err
	}
	defer hotkeys.Close()
	if err := hotkeys.WaitReady(ctx); err != nil {
		return err
	}
	prices, err := client.NewCache(hotkeys, client.CacheConfig[int]{})
	if err != nil {
		return err
	}

	const key = "sku__42"
	database := map[string]int{key: 30}
	load := func(_ context.Context, key string) (int, error) {
		fmt.Println("loading", key)
		return database[key], nil
	}

	// IsHot counts one use, so this loop is the spike.
	for !hotkeys.IsHot(key) {
		if ctx.Err() != nil {
			return errors.New(`the key stays cold; give the app its rule with "hotkey rules set"`)
		}
		time.Sleep(time.Millisecond)
	}

	// Get counts a use too. While the key is hot, only the first call loads.
	for range 3 {
		price, err := prices.Get(ctx, key, load)
		if err != nil {
			return err
		}
		fmt.Println("price", price)
	}

	// After a write, Invalidate makes every instance load the value again.
	database[key] = 25
	if err := hotkeys.Invalidate(ctx, key); err != nil {
		return err
	}
	price, err := prices.Get(ctx, key, load)
	if err != nil {
		return err
	}
	fmt.Println("price", price)
	return nil
}
