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

	demoUsers = 5000
	// These are the sizes of replies, in bytes.
	priceSize  = 120
	pageSize   = 150
	recordSize = 300
	largeSize  = 250_000
	statusSize = 5
)

func demoRules() []rules.Rule {
	return []rules.Rule{
		{
			Key:       "sku__",
			Prefix:    true,
			Interval:  2 * time.Second,
			Threshold: 100,
			Duration:  10 * time.Second,
			Desc:      "prices",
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
			Key:    visitorPrefix,
			Prefix: true,
			Never:  true,
			Limit:  rules.Limit{Count: 50, Per: time.Second},
			Desc:   "visitors",
		},
	}
}

// A stream is one kind of traffic, at a steady rate.
type stream struct {
	rate     float64 // uses a second
	key      func() string
	size     int        // of the reply to a read
	writes   float64    // the part of the uses that are writes
	instance func() int // nil spreads the uses over all instances

	owed float64 // the fraction of a use that is left from the last step
}

// steadyStreams returns all the demo's traffic but the spikes.
func steadyStreams() []*stream {
	return []*stream{
		// Three favourites stay hot, and no product of the long tail gets near.
		{rate: 400, size: priceSize, key: only("sku__42")},
		{rate: 220, size: priceSize, key: only("sku__7")},
		{rate: 120, size: priceSize, key: only("sku__1984")},
		{rate: 800, size: priceSize, key: longTail()},

		// The first stays just under its threshold.
		{rate: 85, size: recordSize, key: only("search__umbrella")},
		{rate: 30, size: recordSize, key: only("search__boots")},

		// A scraper keeps its connection, so all its requests come to one instance.
		{rate: 150, key: only(scraperKey), instance: scraperOnly},
		{rate: 100, key: randomVisitor},

		// No rule matches the rest. The scraper reads each product once, so none of its keys is ever busy.
		{rate: 6000, size: pageSize, key: everyProduct(), instance: scraperOnly},
		{rate: 50, size: largeSize, key: only("catalog:tree")},
		{rate: 400, writes: 1, key: only("{sale}:stock")},
		{rate: 900, size: recordSize, key: ofUsers("profile")},
		{rate: 400, size: recordSize, writes: 0.6, key: ofUsers("cart")},
	}
}

func scraperOnly() int { return scraperInstance }

func everyProduct() func() string {
	var last int
	return func() string {
		last++
		return fmt.Sprint("product:", last)
	}
}

// ofUsers picks one kind of record of users, of whom the first has about an eighth of the uses.
func ofUsers(kind string) func() string {
	user := zipf(1.4, 3, demoUsers)
	return func() string { return fmt.Sprint("user:", 1+user(), ":", kind) }
}

// zipf picks numbers below n, each with a chance in proportion to (offset + number) to the power of -exponent.
func zipf(exponent, offset float64, n uint64) func() uint64 {
	random := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	return rand.NewZipf(random, exponent, offset, n-1).Uint64
}

func only(key string) func() string { return func() string { return key } }

func product(n uint64) string { return fmt.Sprint("sku__", firstProduct+n) }

// longTail picks products by a Zipf law, by which the first has about a hundredth of all uses.
func longTail() func() string {
	number := zipf(1.1, 20, demoProducts)
	return func() string { return product(number()) }
}

func randomVisitor() string { return fmt.Sprint(visitorPrefix, "198.51.100.", 1+rand.N(250)) }

// play calls use for each of the uses that fall due in the elapsed time.
func (s *stream) play(elapsed time.Duration, use func(instance int, c command)) {
	s.owed += s.rate * elapsed.Seconds()
	for ; s.owed >= 1; s.owed-- {
		instance := rand.N(demoInstances)
		if s.instance != nil {
			instance = s.instance()
		}
		c := command{key: s.key(), replyBytes: s.size}
		if rand.Float64() < s.writes {
			c.writes = true
			c.replyBytes = statusSize
		}
		use(instance, c)
	}
}
