package worker

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// BenchmarkPatterns compares the fast path under 100 prefixes and under 100
// patterns. An op is one report. In every case the keys have the same parts and
// the same popularity, only in another order, and each key matches one rule.
func BenchmarkPatterns(b *testing.B) {
	const reports = 1_000_000
	// In each format, the first value names the family, and the second is the key's number.
	for _, c := range []struct {
		name, rule, key string
		isPattern       bool
	}{
		{name: "prefixes", rule: "%[1]s:", key: "%[1]s:%[2]d:user"},
		{name: "beginnings", rule: "%[1]s:*:user", key: "%[1]s:%[2]d:user", isPattern: true},
		{name: "ends", rule: "user:*:%[1]s", key: "user:%[2]d:%[1]s", isPattern: true},
		{name: "middles", rule: "*:%[1]s:*", key: "user:%[1]s:%[2]d", isPattern: true},
	} {
		b.Run(c.name, func(b *testing.B) {
			families := familyNames()
			var list []rules.Rule
			for _, family := range families {
				rule := rules.Rule{Interval: 2 * time.Second, Threshold: math.MaxInt32, Duration: time.Minute}
				if c.isPattern {
					rule.Match = fmt.Sprintf(c.rule, family)
				} else {
					rule.Key, rule.Prefix = fmt.Sprintf(c.rule, family), true
				}
				list = append(list, rule)
			}
			stream := familyStream(reports, c.key, families)

			w := idleWorker(b, Limits{Loops: 1}, string(rules.Marshal(list)))
			conn := joinedConn(w)
			play(w.loops[0], conn, stream) // grows the tables
			if got := conn.app.policy.Load().stats.outcome(counted); got != reports {
				b.Fatalf("%d of %d reports were counted", got, reports)
			}

			b.ResetTimer()
			for left := b.N; left > 0; left -= reports {
				play(w.loops[0], joinedConn(w), stream[:min(left, reports)*len(stream)/reports])
			}
		})
	}
}

// familyNames returns 100 names, which share their parts as real ones do.
func familyNames() (names []string) {
	for _, owner := range []string{"ad", "app", "geo", "gift", "item", "live", "pay", "promo", "shop", "sku"} {
		for _, thing := range []string{"cart", "conf", "feed", "info", "list", "lock", "price", "rank", "stock", "tags"} {
			names = append(names, owner+"_"+thing)
		}
	}
	return names
}

// familyStream returns n full reports for app shop, of a million keys with Zipf's popularity.
func familyStream(n int, keyFormat string, families []string) (stream []byte) {
	const perFrame = 100
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, 1e6-1)
	batch := proto.NewBatch(proto.Type_REPORT, "shop")
	r := proto.Record{ID: make([]byte, 32), App: []byte("shop"), Time: time.Now().UnixMilli(), Count: 1}
	for i := range n {
		rank := int(zipf.Uint64())
		r.Key = fmt.Appendf(r.Key[:0], keyFormat, families[rank*37%len(families)], 1_000_000+rank)
		batch.Add(&r)
		if i%perFrame == perFrame-1 {
			stream = append(stream, batch.Take()...)
		}
	}
	return stream
}
