package dev

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/hotkey/hotkey/rules"
)

const (
	demoInstances = 8
	demoProducts  = 10_000
	// The long tail's products are numbered from here, above the favourites.
	firstProduct = 10_000

	visitorPrefix   = "ip__"
	scraperKey      = visitorPrefix + "203.0.113.7"
	scraperInstance = 2

	// Every cycle starts calm, has a spike on a new product, and ends calm.
	cycleLength = 20 * time.Second
	spikeStart  = 2 * time.Second
	spikeEnd    = 10 * time.Second
	spikeRate   = 3000
)

func demoRules() []rules.Rule {
	return []rules.Rule{
		{
			Key:       "sku__",
			Prefix:    true,
			Interval:  2 * time.Second,
			Threshold: 100,
			Duration:  10 * time.Second,
			Desc:      "product pages",
		},
		{
			Key:       "search__",
			Prefix:    true,
			Interval:  5 * time.Second,
			Threshold: 500,
			Duration:  30 * time.Second,
			Desc:      "search results",
		},
		{
			Key:       visitorPrefix,
			Prefix:    true,
			Interval:  10 * time.Second,
			Threshold: 600,
			Duration:  time.Minute,
			Desc:      "visitors who ask too often",
		},
	}
}

// A stream is one kind of traffic, at a steady rate.
type stream struct {
	rate     float64 // uses a second
	key      func() string
	instance func() int // nil spreads the uses over all instances

	owed float64 // the fraction of a use that is left from the last step
}

// steadyStreams returns all the demo's traffic but the spikes.
func steadyStreams() []*stream {
	return []*stream{
		// Three favourites stay hot, and no product of the long tail gets near.
		{rate: 400, key: only("sku__42")},
		{rate: 220, key: only("sku__7")},
		{rate: 120, key: only("sku__1984")},
		{rate: 800, key: longTail()},

		// The first stays just under its threshold.
		{rate: 85, key: only("search__umbrella")},
		{rate: 30, key: only("search__boots")},

		// A scraper keeps its connection, so all its requests come to one instance.
		{rate: 150, key: only(scraperKey), instance: func() int { return scraperInstance }},
		{rate: 100, key: randomVisitor},

		// No rule matches these.
		{rate: 500, key: only("config__flags")},
		{rate: 180, key: only("banner__home")},
	}
}

func only(key string) func() string { return func() string { return key } }

func product(n uint64) string { return fmt.Sprint("sku__", firstProduct+n) }

// longTail picks products by a Zipf law, by which the first has about a hundredth of all uses.
func longTail() func() string {
	random := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	zipf := rand.NewZipf(random, 1.1, 20, demoProducts-1)
	return func() string { return product(zipf.Uint64()) }
}

func randomVisitor() string { return fmt.Sprint(visitorPrefix, "198.51.100.", 1+rand.N(250)) }

// play calls use for each of the uses that fall due in the elapsed time.
func (s *stream) play(elapsed time.Duration, use func(instance int, key string)) {
	s.owed += s.rate * elapsed.Seconds()
	for ; s.owed >= 1; s.owed-- {
		instance := rand.N(demoInstances)
		if s.instance != nil {
			instance = s.instance()
		}
		use(instance, s.key())
	}
}
