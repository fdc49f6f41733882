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
	released := startShop(t, release(), t.TempDir())
	current := startShop(t, today(), t.TempDir())

	checks := []struct {
		name    string
		factsOf func(*testing.T, *deployment) []string
	}{
		{name: "metrics", factsOf: metrics},
		{name: "JSON of commands", factsOf: commandOutputs},
		{name: "worker routes", factsOf: workerRoutes},
		{name: "console routes", factsOf: consoleRoutes}, // It comes last because it changes the data.
	}
	for _, check := range checks {
		t.Run(check.name, func(t *testing.T) {
			requireKept(t, check.factsOf(t, released.in(t)), check.factsOf(t, current.in(t)))
		})
	}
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

// metrics lists the names, types and labels of the worker's and the client's own metrics.
func metrics(t *testing.T, d *deployment) []string {
	t.Helper()
	_, scraped := testkit.Get(t, "http://"+d.worker.HTTP+"/metrics")
	scraped += d.client.do("metrics")

	typeLine := regexp.MustCompile(`^# TYPE (hotkey_\w+) (\w+)`)
	label := regexp.MustCompile(`(\w+)="([^"]*)"`)
	enumerations := []string{"reason", "outcome"} // Alerts select by the values of these labels.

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
