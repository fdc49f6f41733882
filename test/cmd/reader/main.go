// Command reader is an instance of app "shop" that reads the key k1 without a break, for
// a test to freeze. Its argument is etcd's URL. It prints what it sees of the value's age.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/hotkey/hotkey/client"
)

// frozenFor is how long the test freezes the process, at least.
const frozenFor = 10 * time.Second

func main() {
	ctx := context.Background()
	c, err := client.New(ctx, client.Config{App: "shop", Endpoints: os.Args[1:]})
	if err != nil {
		log.Fatal(err)
	}
	cache, err := client.NewCache(c, client.CacheConfig[time.Time]{})
	if err != nil {
		log.Fatal(err)
	}
	load := func(context.Context, string) (time.Time, error) { return time.Now(), nil }

	cached := false
	for last := time.Now(); ; {
		asked := time.Now()
		loaded, err := cache.Get(ctx, "k1", load)
		switch {
		case err != nil:
			log.Fatal(err)
		case asked.Sub(last) >= frozenFor:
			fmt.Println("the first value after waking is fresh:", loaded.After(last.Add(frozenFor/2)))
			return
		case !cached && asked.Sub(loaded) > time.Second:
			cached = true
			fmt.Println("served from memory")
		}
		last = asked
	}
}
