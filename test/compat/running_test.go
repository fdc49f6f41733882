//go:build compat

package compat

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
)

// TestRunningInterfaces gives each version the same data, and compares what they show of it.
func TestRunningInterfaces(t *testing.T) {
	t.Parallel()
	checks := []struct {
		name    string
		factsOf func(t *testing.T, release version, d *deployment) []string
	}{
		{name: "JSON of commands", factsOf: commandOutputs},
		{name: "metrics", factsOf: metrics},
		{name: "worker routes", factsOf: workerRoutes},
		{name: "console routes", factsOf: consoleRoutes}, // It comes last because it changes the data.
	}

	eachRelease(t, func(t *testing.T, release version) {
		released := startShop(t, release, t.TempDir())
		current := startShop(t, today(), t.TempDir())
		for _, check := range checks {
			t.Run(check.name, func(t *testing.T) {
				requireKept(t, check.factsOf(t, release, released.in(t)), check.factsOf(t, release, current.in(t)))
			})
		}
	})
}

// in returns the deployment for use in a subtest, which must not end its parent.
func (d *deployment) in(t *testing.T) *deployment {
	c := *d.client
	c.t = t

	inner := *d
	inner.t = t
	inner.client = &c
	return &inner
}

// metrics lists the worker's and the client's own metrics.
func metrics(t *testing.T, release version, d *deployment) []string {
	t.Helper()
	if release.has(ranking) {
		// A key's rate is exported only while the key is in use.
		testkit.Eventually(t, "the worker exports the hot key's rate", func() bool {
			d.client.use(1, hotKey)
			return d.worker.Metric("hotkey_key_uses_per_second") > 0
		})
	}
	_, scraped := testkit.Get(t, "http://"+d.worker.HTTP+"/metrics")
	return describeMetrics(scraped + d.client.do("metrics"))
}

// describeMetrics lists the names, types and labels of hotkey's metrics in a scrape.
func describeMetrics(scraped string) []string {
	typeLine := regexp.MustCompile(`^# TYPE (hotkey_\w+) (\w+)`)
	label := regexp.MustCompile(`(\w+)="([^"]*)"`)
	enumerations := []string{"reason", "outcome", "source", "result", "state"} // Alerts select by their values.

	var facts []string
	for _, line := range lines(scraped) {
		if match := typeLine.FindStringSubmatch(line); match != nil {
			facts = append(facts, fmt.Sprintf("%s is a %s", match[1], match[2]))
		}
		if !strings.HasPrefix(line, "hotkey_") {
			continue
		}

		name, labels, _ := strings.Cut(line, "{")
		for _, match := range label.FindAllStringSubmatch(labels, -1) {
			facts = append(facts, fmt.Sprintf("%s has the label %s", name, match[1]))
			if slices.Contains(enumerations, match[1]) {
				facts = append(facts, fmt.Sprintf("%s has %s", name, match[0]))
			}
		}
	}
	return facts
}
