package console

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"testing"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/testkit"
)

const benchHistoryLength = 6 * 24 * time.Hour

// randomKey favours low numbers, so that some keys are far more common than others.
func randomKey() string {
	highest := rand.N(1_000_000)
	return fmt.Sprint("sku__", rand.N(highest+1))
}

// fillHistory stores five million detections, of which one in a thousand is of app blog.
func fillHistory(s *site, start time.Time) {
	const rows, batchSize = 5_000_000, 50_000
	const gap = benchHistoryLength / rows

	for stored := 0; stored < rows; stored += batchSize {
		batch := make([]store.Detection, batchSize)
		for i := range batch {
			batch[i] = store.Detection{
				Time:  start.Add(gap * time.Duration(stored+i)),
				App:   "shop",
				Rule:  "sku__",
				Key:   randomKey(),
				Type:  "REDIS_KEY",
				Count: 100,
			}
			switch {
			case i%1000 == 0:
				batch[i].App = "blog"
			case i%3 == 0:
				batch[i].Rule = "*"
			}
		}
		testkit.Must(s.t, s.store.AddDetections(s.t.Context(), batch))
	}
}

// BenchmarkFiveMillionRows fills a week of history, which takes minutes, and then times pages and the feed.
func BenchmarkFiveMillionRows(b *testing.B) {
	s := startSite(b, startEtcd(b), Config{NoLogin: true})
	start := time.Now().Add(-benchHistoryLength)
	fillHistory(s, start)

	b.Run("feed", func(b *testing.B) {
		keys := make([]string, 1000)
		for b.Loop() {
			for i := range keys {
				keys[i] = randomKey()
			}
			s.feedKeys("shop", time.Now(), keys...) // This waits when the database is behind.
		}
		b.ReportMetric(float64(b.N*len(keys))/b.Elapsed().Seconds(), "keys/s")
	})

	midway := start.Add(benchHistoryLength / 2).UTC().Format(time.DateOnly)
	cases := []struct{ name, path string }{
		{"overview", "/"},
		{"app", "/apps/shop"},
		{"hot", "/apps/shop/hot"},
		{"app-week", "/apps/shop?hours=168"},
		{"rules", "/apps/shop/rules"},
		{"history", "/history"},
		{"by-app", "/history?app=shop"},
		{"by-rare-app", "/history?app=blog"},
		{"by-rule", "/history?rule=*"},
		{"by-key", "/history?key=sku__7"},
		{"by-narrow-prefix", "/history?key=sku__7777*"},
		{"by-middling-prefix", "/history?key=sku__12*"},
		{"by-wide-prefix", "/history?key=sku*"},
		{"by-time", "/history?app=shop&to=" + midway},
	}
	for _, c := range cases {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				if status, body := testkit.Get(b, s.URL()+c.path); status != http.StatusOK {
					b.Fatal(status, body)
				}
			}
		})
	}
}
