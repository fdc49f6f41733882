package console

import (
	"time"

	"github.com/hotkey/hotkey/console/internal/chart"
	"github.com/hotkey/hotkey/console/internal/hot"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
)

const (
	defaultKeyLimit = 100
	maxChartHours   = 24 * 366
)

func (c *Console) hotKeys(app string) []hot.Key {
	return c.hot.List(app, c.mirror.Rules(app), time.Now())
}

func (c *Console) app(r *request) (registry.App, error) {
	return c.appStatus(r, len(c.hotKeys(r.app))), nil
}

// appStatus returns zeros for an app that has neither rules nor clients, as any name may become an app.
func (c *Console) appStatus(r *request, listedHotKeys int) registry.App {
	for _, app := range c.visibleCluster(r).Apps {
		if app.Name == r.app {
			app.HotKeys = hotKeyCount(listedHotKeys, app.HotKeys)
			return app
		}
	}
	return registry.App{AppStatus: registry.AppStatus{Name: r.app}}
}

// A keyList is an app's hot, pinned and ignored keys, all in their wire form.
type keyList struct {
	Hot      []hot.Key `json:"hot"` // the latest
	HotTotal int       `json:"hot_total"`
	Pinned   []string  `json:"pinned"`
	Ignored  []string  `json:"ignored"`
}

func (c *Console) keys(r *request) (keyList, error) {
	limit, err := r.numberParam("limit", defaultKeyLimit, hot.MaxKeys)
	if err != nil {
		return keyList{}, err
	}

	hotKeys := c.hotKeys(r.app)
	return keyList{
		Hot:      hot.Newest(hotKeys, int(limit)),
		HotTotal: len(hotKeys),
		Pinned:   c.mirror.Pinned(r.app),
		Ignored:  c.mirror.Ignored(r.app),
	}, nil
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

type appPage struct {
	Status     registry.App
	Keys       keyList
	Hours      int64 // that the charts cover
	Charts     chart.Charts
	NeedsToken bool // whether invalidating needs the app's token
}

func (c *Console) appPage(r *request) (appPage, error) {
	keys, err := c.keys(r)
	if err != nil {
		return appPage{}, err
	}
	recent, err := c.activity(r)
	if err != nil {
		return appPage{}, err
	}

	step := time.Duration(recent.StepSeconds) * time.Second
	return appPage{
		Status:     c.appStatus(r, keys.HotTotal),
		Keys:       keys,
		Hours:      recent.Hours,
		Charts:     chart.Draw(recent.Points, recent.From, step),
		NeedsToken: !c.mirror.Get(registry.Tokens, r.app).Deleted,
	}, nil
}
