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

// BenchmarkFiveMillionRows fills a week of history, which takes minutes, and then times pages and the feed.
func BenchmarkFiveMillionRows(b *testing.B) {
	const rows, batch, span = 5_000_000, 50_000, 6 * 24 * time.Hour
	s, start := startSite(b, startEtcd(b), Config{NoLogin: true}), time.Now().Add(-span)
	key := func() string { return fmt.Sprint("sku__", rand.N(1+rand.N(1_000_000))) }
	for i := 0; i < rows; i += batch {
		detections := make([]store.Detection, batch)
		for j := range detections {
			detections[j] = store.Detection{Time: start.Add(span / rows * time.Duration(i+j)), App: "shop", Rule: "sku__", Key: key(), Type: "REDIS_KEY", Count: 100}
			if j%1000 == 0 {
				detections[j].App = "blog"
			} else if j%3 == 0 {
				detections[j].Rule = "*"
			}
		}
		testkit.Must(b, s.store.AddDetections(b.Context(), detections))
	}
	b.Run("feed", func(b *testing.B) {
		keys := make([]string, 1000)
		for b.Loop() {
			for i := range keys {
				keys[i] = key()
			}
			s.feedKeys("shop", time.Now(), keys...) // it waits when the database is behind
		}
		b.ReportMetric(float64(b.N*len(keys))/b.Elapsed().Seconds(), "keys/s")
	})
	for _, page := range [][2]string{
		{"overview", "/"}, {"app", "/apps/shop"}, {"app-week", "/apps/shop?hours=168"}, {"rules", "/apps/shop/rules"},
		{"history", "/history"}, {"by-app", "/history?app=shop"}, {"by-rare-app", "/history?app=blog"}, {"by-rule", "/history?rule=*"},
		{"by-key", "/history?key=sku__7"}, {"by-narrow-prefix", "/history?key=sku__7777*"}, {"by-middling-prefix", "/history?key=sku__12*"},
		{"by-wide-prefix", "/history?key=sku*"}, {"by-time", "/history?app=shop&to=" + start.Add(span/2).UTC().Format(time.DateOnly)},
	} {
		b.Run(page[0], func(b *testing.B) {
			for b.Loop() {
				if status, body := testkit.Get(b, s.URL()+page[1]); status != http.StatusOK {
					b.Fatal(status, body)
				}
			}
		})
	}
}
