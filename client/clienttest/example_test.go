package clienttest_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clienttest"
)

func Example() {
	// A test has a t of its own, and need not close the client.
	t := new(testing.T)
	const rules = `- {key: sku__, prefix: true, interval: 2s, threshold: 100, duration: 1m}`
	hotkeys := clienttest.New(t, rules, client.Config{})
	defer hotkeys.Close()

	// This is the code under test. It takes a plain *client.Client.
	prices, err := client.NewCache(hotkeys.Client, client.CacheConfig[int]{})
	if err != nil {
		t.Fatal(err)
	}
	loadsForThreeReads := func() (loads int) {
		for range 3 {
			_, _ = prices.Get(context.Background(), "sku__42", func(context.Context, string) (int, error) {
				loads++
				return 30, nil
			})
		}
		return loads
	}

	hotkeys.Heat("sku__42")
	fmt.Println("loads while hot:", loadsForThreeReads())
	hotkeys.Cool("sku__42")
	fmt.Println("loads while cold:", loadsForThreeReads())
	// Output:
	// loads while hot: 1
	// loads while cold: 3
}
