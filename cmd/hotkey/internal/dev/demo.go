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

	// Every cycle starts calm, has a spike on a new product, and ends calm.
	cycleLength = 20 * time.Second
	spikeStart  = 2 * time.Second
	spikeEnd    = 10 * time.Second

	// Each step reads some random products and, during a spike, the spiking one.
	stepInterval       = 10 * time.Millisecond
	randomReadsPerStep = 10
	spikeReadsPerStep  = 40

	summaryInterval = 2 * time.Second
	// maxPendingChanges is how many changes may wait to be printed before the client's callback blocks.
	maxPendingChanges = 100
)

// Demo sends made-up traffic through real clients until ctx ends, and prints what happens.
func (c *Cluster) Demo(ctx context.Context, out io.Writer) error {
	if err := c.addDemoRule(ctx); err != nil {
		return err
	}

	changes := make(chan client.Change, maxPendingChanges)
	onChange := func(change client.Change) {
		select {
		case changes <- change:
		case <-ctx.Done():
		}
	}

	traffic := &demoTraffic{out: out}
	for i := range demoInstances {
		config := client.Config{App: demoApp, Endpoints: c.Etcd.Endpoints, Logger: c.log}
		if i == 0 { // Every instance sees the same changes, so one is enough.
			config.OnChange = onChange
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
		traffic.caches = append(traffic.caches, cache)
	}

	_, _ = fmt.Fprintf(out, "\nDemo: %d instances of app %q read %s products. Now and then, one takes off.\n\n",
		demoInstances, demoApp, show.Number(demoProducts))
	traffic.run(ctx, changes)
	return nil
}

// addDemoRule gives the demo's app a rule, unless it has rules from an earlier run,
// which the user may have edited.
func (c *Cluster) addDemoRule(ctx context.Context) error {
	r, err := registry.Open(c.Etcd)
	if err != nil {
		return err
	}
	defer r.Close()

	stored, err := r.Get(ctx, registry.Rules, demoApp)
	if err != nil {
		return err
	}
	if !stored.Deleted {
		return nil
	}

	rule := rules.Rule{
		Key:       "sku__",
		Prefix:    true,
		Interval:  2 * time.Second,
		Threshold: 100,
		Duration:  10 * time.Second,
		Desc:      "product pages",
	}
	_, err = r.Replace(ctx, stored, string(rules.Marshal([]rules.Rule{rule})))
	return err
}

// demoTraffic reads products through the caches of the demo's instances.
type demoTraffic struct {
	out     io.Writer
	caches  []*client.Cache[string]
	spiking string // the product that has a spike, or ""

	// These count since the last summary.
	reads int
	loads int
}

func (d *demoTraffic) run(ctx context.Context, changes <-chan client.Change) {
	steps := time.NewTicker(stepInterval)
	defer steps.Stop()
	summaries := time.NewTicker(summaryInterval)
	defer summaries.Stop()

	start := time.Now()
	for {
		select {
		case <-ctx.Done():
			return
		case change := <-changes:
			d.printChange(change)
		case <-summaries.C:
			d.summarize()
		case <-steps.C:
			d.step(ctx, time.Since(start)%cycleLength)
		}
	}
}

// step makes the reads that are due at this point of a cycle.
func (d *demoTraffic) step(ctx context.Context, intoCycle time.Duration) {
	inSpike := intoCycle >= spikeStart && intoCycle <= spikeEnd
	if !inSpike {
		d.spiking = ""
	} else if d.spiking == "" {
		d.spiking = randomProduct()
		d.printf("spike  on %s", d.spiking)
	}

	for range randomReadsPerStep {
		d.read(ctx, randomProduct())
	}
	if inSpike {
		for range spikeReadsPerStep {
			d.read(ctx, d.spiking)
		}
	}
}

func randomProduct() string {
	return fmt.Sprint("sku__", rand.N(demoProducts))
}

func (d *demoTraffic) read(ctx context.Context, key string) {
	d.reads++
	cache := d.caches[rand.N(len(d.caches))]
	_, _ = cache.Get(ctx, key, d.load) // It fails only when the demo is ending.
}

func (d *demoTraffic) load(context.Context, string) (string, error) {
	d.loads++
	return "a product page", nil
}

func (d *demoTraffic) printChange(change client.Change) {
	if change.Hot {
		d.printf("HOT    %s is now served from memory", show.Text(change.Key))
	} else {
		d.printf("cool   %s", show.Text(change.Key))
	}
}

// summarize prints the counts, and starts them again.
func (d *demoTraffic) summarize() {
	d.printf("       %6s reads, %6s from memory", show.Number(d.reads), show.Percent(d.reads-d.loads, d.reads))
	d.reads = 0
	d.loads = 0
}

func (d *demoTraffic) printf(format string, args ...any) {
	_, _ = fmt.Fprintf(d.out, "%s  %s\n", time.Now().Format("15:04:05.000"), fmt.Sprintf(format, args...))
}
