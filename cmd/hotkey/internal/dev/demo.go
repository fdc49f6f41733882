package dev

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

const (
	demoApp       = "demo"
	demoInstances = 8
	demoProducts  = 10_000
	// Every cycle starts calm, and then has a spike on a new product.
	cycle, calm, spike = 20 * time.Second, 2 * time.Second, 8 * time.Second
)

// Demo runs a shop of real clients until ctx ends, and tells what happens.
func (c *Cluster) Demo(ctx context.Context, out io.Writer) error {
	if err := c.addDemoRule(ctx); err != nil {
		return err
	}
	changes := make(chan client.Change, 100)
	var caches []*client.Cache[string]
	for i := range demoInstances {
		config := client.Config{App: demoApp, Endpoints: c.Etcd.Endpoints, Logger: c.log}
		if i == 0 {
			config.OnChange = func(change client.Change) {
				select {
				case changes <- change:
				case <-ctx.Done():
				}
			}
		}
		instance, err := client.New(ctx, config)
		if err != nil {
			return err
		}
		defer instance.Close()
		cache, err := client.NewCache(instance, client.CacheConfig[string]{})
		if err != nil {
			return err
		}
		caches = append(caches, cache)
	}
	_, _ = fmt.Fprintf(out, "\nDemo: %d instances of app %q read %s products. Now and then, one takes off.\n\n", demoInstances, demoApp, show.Number(demoProducts))
	runShop(ctx, caches, changes, func(format string, args ...any) {
		_, _ = fmt.Fprintln(out, time.Now().Format("15:04:05.000"), "", fmt.Sprintf(format, args...))
	})
	return nil
}

// addDemoRule leaves the rules alone if the user has edited them in an earlier run.
func (c *Cluster) addDemoRule(ctx context.Context) error {
	r, err := registry.Open(c.Etcd)
	if err != nil {
		return err
	}
	defer r.Close()
	stored, err := r.Get(ctx, registry.Rules, demoApp)
	if err == nil && stored.Deleted {
		_, err = r.Replace(ctx, stored, string(rules.Marshal([]rules.Rule{
			{Key: "sku__", Prefix: true, Interval: 2 * time.Second, Threshold: 100, Duration: 10 * time.Second, Desc: "product pages"},
		})))
	}
	return err
}

func runShop(ctx context.Context, caches []*client.Cache[string], changes <-chan client.Change, say func(string, ...any)) {
	product := func() string { return fmt.Sprint("sku__", rand.N(demoProducts)) }
	steps, summaries := time.NewTicker(10*time.Millisecond), time.NewTicker(2*time.Second)
	defer steps.Stop()
	defer summaries.Stop()
	var (
		reads, loads int
		star         string
	)
	read := func(key string) {
		reads++
		_, _ = caches[rand.N(len(caches))].Get(ctx, key, func(context.Context, string) (string, error) { loads++; return "a product page", nil })
	}
	for start := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case change := <-changes:
			if change.Hot {
				say("HOT    %s is now served from memory", show.Text(change.Key))
			} else {
				say("cool   %s", show.Text(change.Key))
			}
		case <-summaries.C:
			say("       %6s reads, %6s from memory", show.Number(reads), show.Percent(reads-loads, reads))
			reads, loads = 0, 0
		case <-steps.C:
			if phase := time.Since(start) % cycle; phase < calm || phase > calm+spike {
				star = ""
			} else if star == "" {
				star = product()
				say("spike  on %s", star)
			}
			for i := range 50 {
				if i < 10 {
					read(product())
				} else if star != "" {
					read(star)
				}
			}
		}
	}
}
