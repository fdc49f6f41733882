package console

import (
	"cmp"
	"slices"
	"time"

	"github.com/hotkey/hotkey/console/internal/chart"
	"github.com/hotkey/hotkey/console/internal/ingest"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
)

const (
	// recentPeriod has a step for each sample. It is what is charted unless hours are asked for.
	recentPeriod = chart.Steps * store.SampleSeconds * time.Second

	// maxRecordedWithoutRules bounds the history that clients can cause just by naming apps.
	maxRecordedWithoutRules = 100
)

// recordedApps returns the apps whose traffic is recorded.
func (c *Console) recordedApps() []string {
	apps := c.mirror.Cluster().Apps
	for i, app := range apps {
		// Rules that are stored broken may have left earlier ones in force.
		apps[i].Rules = len(c.mirror.Rules(app.Name).Rules())
	}
	return appsToRecord(apps)
}

// appsToRecord returns the apps with rules, and the busiest of the others that have clients.
func appsToRecord(apps []registry.App) []string {
	slices.SortStableFunc(apps, func(a, b registry.App) int {
		return cmp.Compare(b.TotalUsesPerSecond, a.TotalUsesPerSecond)
	})

	var names []string
	withoutRules := 0
	for _, app := range apps {
		switch {
		case app.Rules > 0:
			names = append(names, app.Name)
		case app.Clients > 0 && withoutRules < maxRecordedWithoutRules:
			names = append(names, app.Name)
			withoutRules++
		}
	}
	return names
}

// A trafficHistory is chart.Steps steps of all of an app's traffic.
type trafficHistory struct {
	From        time.Time            `json:"from"`
	StepSeconds int64                `json:"step_seconds"`
	Points      []store.TrafficPoint `json:"points"` // none for a step that was not recorded

	hours int64 // or zero, for recentPeriod
}

func (c *Console) traffic(r *request) (trafficHistory, error) {
	hours, err := r.numberParam("hours", 0, maxChartHours)
	if err != nil {
		return trafficHistory{}, err
	}

	// The period ends with the last sample that is stored by now, so that it does not always end in a gap.
	lastSample := time.Now().Add(-ingest.TrafficDelay - store.SampleSeconds*time.Second)
	from, step := chart.Period(cmp.Or(time.Duration(hours)*time.Hour, recentPeriod), lastSample)
	points, err := c.store.Traffic(r.Context(), r.app, from, step)
	if err != nil {
		return trafficHistory{}, err
	}
	return trafficHistory{From: from, StepSeconds: int64(step / time.Second), Points: points, hours: hours}, nil
}

func (h trafficHistory) draw() chart.Traffic {
	return chart.DrawTraffic(h.Points, h.From, time.Duration(h.StepSeconds)*time.Second)
}
