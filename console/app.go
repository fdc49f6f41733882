package console

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/console/internal/chart"
	"github.com/hotkey/hotkey/console/internal/hot"
	"github.com/hotkey/hotkey/console/internal/mirror"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/top"
)

const (
	defaultKeyLimit = 100
	maxChartHours   = 24 * 366
)

func (c *Console) hotKeys(app string) []hot.Key {
	return c.hot.List(app, c.mirror.Rules(app), time.Now())
}

func (c *Console) app(r *request) (appSummary, error) {
	status := c.appStatus(r, len(c.hotKeys(r.app)))
	status.setRate(c.rank(r, r.app, top.Query{Limit: 1}))
	return status, nil
}

// appStatus returns zeros for an app that has neither rules nor clients, as any name may become an app.
func (c *Console) appStatus(r *request, listedHotKeys int) appSummary {
	cluster := c.visibleCluster(r)
	app := registry.App{AppStatus: registry.AppStatus{Name: r.app}}
	if i := slices.IndexFunc(cluster.Apps, func(a registry.App) bool { return a.Name == r.app }); i >= 0 {
		app = cluster.Apps[i]
	}
	return c.summarize(app, cluster.Workers, listedHotKeys)
}

// A keyList is an app's hot, pinned and ignored keys, all in their wire form.
type keyList struct {
	Hot      []hot.Key    `json:"hot"` // the latest
	HotTotal int          `json:"hot_total"`
	Pinned   []string     `json:"pinned"`
	Pins     []mirror.Pin `json:"pins"` // the same keys, with their ends
	Ignored  []string     `json:"ignored"`
}

func (c *Console) keys(r *request) (keyList, error) {
	limit, err := r.numberParam("limit", defaultKeyLimit, hot.MaxKeys)
	if err != nil {
		return keyList{}, err
	}
	return c.listKeys(r.app, int(limit)), nil
}

func (c *Console) listKeys(app string, limit int) keyList {
	hotKeys := c.hotKeys(app)
	return keyList{
		Hot:      hot.Newest(hotKeys, limit),
		HotTotal: len(hotKeys),
		Pinned:   c.mirror.Pinned(app),
		Pins:     c.mirror.Pins(app),
		Ignored:  c.mirror.Ignored(app),
	}
}

// An activity is chart.Steps steps of an app's detections and hits. The last step is under way.
type activity struct {
	Hours       int64         `json:"hours"`
	From        time.Time     `json:"from"`
	StepSeconds int64         `json:"step_seconds"`
	Points      []store.Point `json:"points"` // none for a step without activity
}

func (c *Console) activity(r *request) (activity, error) {
	hours, err := r.numberParam("hours", 1, maxChartHours)
	if err != nil {
		return activity{}, err
	}

	from, step := chart.Period(time.Duration(hours)*time.Hour, time.Now())
	points, err := c.store.Activity(r.Context(), r.app, from, step)
	if err != nil {
		return activity{}, err
	}
	return activity{
		Hours:       hours,
		From:        from,
		StepSeconds: int64(step / time.Second),
		Points:      points,
	}, nil
}
