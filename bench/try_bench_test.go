package bench

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

// BenchmarkTry reads an hour of a shop's log, with its lines in random order. The peak
// memory is that of the whole process so far, so the smaller traces come first.
func BenchmarkTry(b *testing.B) {
	formats := []struct{ name, line, time string }{
		{
			name: "access",
			line: `192.0.2.1 - - [%s] "GET /products/%d HTTP/1.1" 200 5120 "https://shop.example/" "Mozilla/5.0"` + "\n",
			time: "02/Jan/2006:15:04:05 -0700",
		},
		{
			name: "json",
			line: `{"time":"%s","request":{"client":"192.0.2.1","method":"GET","uri":"/products/%d"},"status":200}` + "\n",
			time: time.RFC3339Nano,
		},
	}
	rule := rules.Rule{Key: rules.Any, Interval: 2 * time.Second, Threshold: 20, Duration: time.Minute}

	for _, lines := range []int{1_000_000, 10_000_000} {
		for _, format := range formats {
			b.Run(fmt.Sprint(format.name, "/", lines), func(b *testing.B) {
				trace := Trace{Files: []string{writeLog(b, lines, format.line, format.time)}}
				for b.Loop() {
					result, err := Try(b.Context(), trace, TryOptions{Rules: []rules.Rule{rule}})
					if err != nil || result.Reads != int64(lines) {
						b.Fatalf("%d reads, %v", result.Reads, err)
					}
				}
				_, peak, err := processUsage(ownPID())
				testkit.Must(b, err)
				b.ReportMetric(float64(peak>>20), "peak-MiB")
			})
		}
	}
}

func writeLog(b *testing.B, lines int, lineFormat, timeFormat string) (path string) {
	file, err := os.Create(filepath.Join(b.TempDir(), "log"))
	testkit.Must(b, err)
	out := bufio.NewWriter(file)

	random := rand.New(rand.NewPCG(1, 0))
	keys := rand.NewZipf(random, 1.01, 1, 1_000_000)
	start := time.Date(2026, 12, 21, 20, 0, 0, 0, time.UTC)
	for range lines {
		at := start.Add(time.Duration(random.Int64N(int64(time.Hour))))
		_, _ = fmt.Fprintf(out, lineFormat, at.Format(timeFormat), keys.Uint64()) // Flush returns the error
	}
	testkit.Must(b, out.Flush())
	testkit.Must(b, file.Close())
	return file.Name()
}
