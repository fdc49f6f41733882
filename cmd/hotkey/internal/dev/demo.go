package dev

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/instance"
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
		hotkeys, err := client.New(context.WithoutCancel(ctx), config)
		if err != nil {
			return err
		}
		defer hotkeys.Close()
		traffic.instances = append(traffic.instances, (*instance.Instance)(hotkeys))
	}

	c.introduceDemo(out)
	traffic.run(ctx, changes)
	return nil
}

func instanceName(i int) string { return fmt.Sprint("web-", i+1) }

func (c *Cluster) introduceDemo(out io.Writer) {
	const text = `
Demo: %[1]d instances of app %[2]q use a made-up Redis cluster. Three things load it that no rule knows of:
a scraper, a large value and a counter. Find them at %[3]s/apps/%[2]s, or with:

  hotkey top %[2]s --group family --etcd %[4]s
  hotkey top %[2]s --by bytes --etcd %[4]s
  hotkey top %[2]s --by writes --etcd %[4]s

Then try a rule that caches the users' profiles, but never their carts.
Visitors (ip__) are held to their rule's limit, if it has one. Now and then, a price takes off:

`
	_, _ = fmt.Fprintf(out, text, demoInstances, demoApp, c.ConsoleURL, c.Etcd.Endpoints[0])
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
	out       io.Writer
	instances []*instance.Instance
	steady    []*stream
	spike     *stream // nil between spikes

	// These count since the last summary.
	reads          int
	served         int
	scraperAsked   int
	scraperRefused int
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
			d.step(min(now.Sub(lastStep), maxStep))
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
		d.spike = &stream{rate: spikeRate, size: priceSize, key: only(key)}
		d.printf("spike  on %s", key)
	}
}

// step makes the uses that fall due in the elapsed time.
func (d *demoTraffic) step(elapsed time.Duration) {
	for _, s := range d.steady {
		s.play(elapsed, d.use)
	}
	if d.spike != nil {
		d.spike.play(elapsed, d.use)
	}
}

func (d *demoTraffic) use(index int, c command) {
	// A visitor is no key in Redis, and is only held to a limit.
	if strings.HasPrefix(c.key, visitorPrefix) {
		d.visit(index, c.key)
		return
	}

	if served := c.run(d.instances[index], d.instances); served {
		d.served++
	}
	if !c.writes {
		d.reads++
	}
}

func (d *demoTraffic) visit(index int, visitor string) {
	allowed, _ := (*client.Client)(d.instances[index]).Allow(visitor)
	if visitor != scraperKey {
		return
	}
	d.scraperAsked++
	if !allowed {
		d.scraperRefused++
	}
}

func (d *demoTraffic) printChange(change client.Change) {
	key := show.Text(change.Key)
	if change.Hot {
		d.printf("HOT    %s is now served from memory", key)
	} else {
		d.printf("cool   %s", key)
	}
}

// summarize prints the counts, and starts them again.
func (d *demoTraffic) summarize() {
	d.printf("       %6s reads, %6s from memory; refused %d of %d from %s",
		show.Number(d.reads), show.Percent(d.served, d.reads), d.scraperRefused, d.scraperAsked, scraperKey)
	d.scraperAsked = 0
	d.scraperRefused = 0
	d.reads = 0
	d.served = 0
}

func (d *demoTraffic) printf(format string, args ...any) {
	_, _ = fmt.Fprintf(d.out, "%s  %s\n", time.Now().Format("15:04:05.000"), fmt.Sprintf(format, args...))
}
