package dev

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

const (
	demoApp = "demo"

	stepInterval = 20 * time.Millisecond
	// maxStep bounds what is made up for after a pause, so that a laptop does not wake to a flood.
	maxStep = 100 * time.Millisecond

	summaryInterval = 2 * time.Second
	// maxPendingChanges is how many changes may wait to be printed before the client's callback blocks.
	maxPendingChanges = 100
)

// Demo sends made-up traffic through real clients until ctx ends, and prints what happens.
// It closes its clients before it returns. Call AddDemoRules first.
func (c *Cluster) Demo(ctx context.Context, out io.Writer) error {
	changes := make(chan client.Change, maxPendingChanges)
	onChange := func(change client.Change) {
		select {
		case changes <- change:
		case <-ctx.Done():
		}
	}

	traffic := &demoTraffic{out: out, steady: steadyStreams()}
	for i := range demoInstances {
		config := client.Config{
			App:       demoApp,
			Instance:  instanceName(i),
			Endpoints: c.Etcd.Endpoints,
			Logger:    c.log,
		}
		if i == 0 { // Every instance sees the same changes, so one is enough.
			config.OnChange = onChange
		}
		// A start takes a moment. One that is cut short would pass for a failure to reach etcd.
		instance, err := client.New(context.WithoutCancel(ctx), config)
		if err != nil {
			return err
		}
		defer instance.Close()

		cache, err := client.NewCache(instance, client.CacheConfig[string]{})
		if err != nil {
			return err
		}
		traffic.clients = append(traffic.clients, instance)
		traffic.caches = append(traffic.caches, cache)
	}

	c.introduceDemo(out)
	traffic.run(ctx, changes)
	return nil
}

func instanceName(i int) string { return fmt.Sprint("web-", i+1) }

func (c *Cluster) introduceDemo(out io.Writer) {
	const text = `
Demo: %d instances of app %q read %s products. A few are favourites, and now and then one takes off.
There is also a scraper on %s, a search near its threshold, and two busy keys without a rule.
See them at %s/apps/%s, or with: hotkey top %[6]s --all --etcd %s

`
	_, _ = fmt.Fprintf(out, text, demoInstances, demoApp, show.Number(demoProducts),
		instanceName(scraperInstance), c.ConsoleURL, demoApp, c.Etcd.Endpoints[0])
}

// AddDemoRules gives the demo's app its rules, unless it has some from an earlier run,
// which the user may have edited.
func (c *Cluster) AddDemoRules() error {
	ctx := context.Background() // Calls to etcd have their own timeouts.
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

	_, err = r.Replace(ctx, stored, string(rules.Marshal(demoRules())))
	return err
}

// demoTraffic plays the streams through the demo's instances.
type demoTraffic struct {
	out     io.Writer
	clients []*client.Client
	caches  []*client.Cache[string] // one for each client
	steady  []*stream
	spike   *stream // nil between spikes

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
	lastStep := start
	for {
		select {
		case <-ctx.Done():
			return
		case change := <-changes:
			d.printChange(change)
		case <-summaries.C:
			d.summarize()
		case <-steps.C:
			now := time.Now()
			d.updateSpike(now.Sub(start) % cycleLength)
			d.step(ctx, min(now.Sub(lastStep), maxStep))
			lastStep = now
		}
	}
}

// updateSpike starts or ends the spike, as is due at this point of a cycle.
func (d *demoTraffic) updateSpike(intoCycle time.Duration) {
	inSpike := intoCycle >= spikeStart && intoCycle <= spikeEnd
	if !inSpike {
		d.spike = nil
	} else if d.spike == nil {
		key := product(rand.Uint64N(demoProducts))
		d.spike = &stream{rate: spikeRate, key: only(key)}
		d.printf("spike  on %s", key)
	}
}

// step makes the uses that fall due in the elapsed time.
func (d *demoTraffic) step(ctx context.Context, elapsed time.Duration) {
	use := func(instance int, key string) { d.use(ctx, instance, key) }
	for _, s := range d.steady {
		s.play(elapsed, use)
	}
	if d.spike != nil {
		d.spike.play(elapsed, use)
	}
}

func (d *demoTraffic) use(ctx context.Context, instance int, key string) {
	// A visitor has no value to cache, and is only counted.
	if strings.HasPrefix(key, visitorPrefix) {
		d.clients[instance].IsHot(key)
		return
	}

	d.reads++
	_, _ = d.caches[instance].Get(ctx, key, d.load) // It fails only when the demo is ending.
}

func (d *demoTraffic) load(context.Context, string) (string, error) {
	d.loads++
	return "a page", nil
}

func (d *demoTraffic) printChange(change client.Change) {
	key := show.Text(change.Key)
	switch {
	case !change.Hot:
		d.printf("cool   %s", key)
	case strings.HasPrefix(change.Key, visitorPrefix):
		d.printf("HOT    %s asks too often, and could now be turned away", key)
	default:
		d.printf("HOT    %s is now served from memory", key)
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
