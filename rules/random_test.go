package rules

import (
	"math/rand/v2"
	"strings"
	"time"
)

// randomText joins up to most of these parts.
func randomText(random *rand.Rand, most int, parts ...string) string {
	var text strings.Builder
	for range random.IntN(most + 1) {
		text.WriteString(parts[random.IntN(len(parts))])
	}
	return text.String()
}

// randomKeys returns keys of so few parts that they often match the rules of randomRules.
func randomKeys(random *rand.Rand, n int) (keys []string) {
	for range n {
		keys = append(keys, randomText(random, 4, "a", "a", "b", ":", "*", "é", "cart", "user:id:"))
	}
	return keys
}

// randomRules returns valid rules of every kind, each with a duration of its own.
func randomRules(random *rand.Rand, n int) (list []Rule) {
	for _, seconds := range random.Perm(n) {
		r := Rule{Interval: time.Second, Threshold: 5, Duration: time.Duration(10+seconds) * time.Second}
		if random.IntN(2) == 0 {
			r.Match = randomText(random, 4, "*", "*", "*", "?", "[ab]", "[^a]", "[é]", `\*`, `\é`, "a", "b", ":", "cart", "user:id:")
		}
		if r.Match == "" {
			r.Key = randomText(random, 2, "a", "b", ":", "*", "é", "user:id:")
			r.Prefix = r.Key == "" || random.IntN(2) == 0
		}
		if random.IntN(4) == 0 {
			r.Never, r.Threshold = true, unreachable
		}
		if random.IntN(3) == 0 {
			r.Limit = randomLimit(random)
		}
		list = append(list, r)
	}
	return list
}

func randomLimit(random *rand.Rand) Limit {
	periods := []time.Duration{time.Second, 10 * time.Second, time.Minute, 90 * time.Second, time.Hour, 11 * time.Hour, day}
	return Limit{
		Count:  1 + random.IntN(maxPerSecond),
		Per:    periods[random.IntN(len(periods))],
		Burst:  random.IntN(3),
		Shadow: random.IntN(2) == 0,
	}
}
