package rules

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/hotkey/hotkey/internal/testkit"
)

func TestPatternsMatchAsRedisDoes(t *testing.T) {
	client := redis.NewClient(&redis.Options{Addr: testkit.StartRedis(t).Address})
	t.Cleanup(func() { _ = client.Close() })
	random := rand.New(rand.NewPCG(5, 5))

	var keys []string
	for range 500 {
		keys = append(keys, randomText(random, 4, "a", "a", "b", "c", "A", "-", "^", "[", "]", `\`, "*", "é", "\x00", "\xff"))
	}
	slices.Sort(keys)
	keys = slices.Compact(keys)[1:] // without the empty key
	for _, key := range keys {
		testkit.Must(t, client.Set(t.Context(), key, "", 0).Err())
	}

	matches := 0
	for range 4000 {
		text := randomText(random, 6, "*", "*", "*", "?", "[", "[", "[^", "]", "]", "-", `\`, "a", "b", "c", "é", "\xff", "[a-c]")
		p, err := ParsePattern(text)
		if err != nil {
			continue
		}

		want, _, err := client.Scan(t.Context(), 0, text, 10_000).Result()
		testkit.Must(t, err)
		slices.Sort(want)
		got := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !p.Match(key) })
		if !slices.Equal(got, want) {
			t.Fatalf("%q matches %q, but in Redis %q", text, got, want)
		}
		matches += len(got)
	}
	if matches < 10_000 {
		t.Errorf("only %d matches were compared", matches)
	}
}
