package console

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/console/internal/actions"
	"github.com/hotkey/hotkey/console/internal/chart"
	"github.com/hotkey/hotkey/console/internal/hot"
	"github.com/hotkey/hotkey/console/internal/mirror"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// keyListLimit is how many of a key's detections are given, and how many actions from each log.
const keyListLimit = 10

// A keyDetail is all that is known of one key.
type keyDetail struct {
	Key     string      `json:"key"`
	Rule    *rules.Rule `json:"rule"` // null if none matches
	Hot     *hot.Key    `json:"hot"`  // its last detection, if that still holds
	Pin     *mirror.Pin `json:"pin"`
	Ignored bool        `json:"ignored"`

	// Live has the key, with its senders, unless the workers have seen no use of it lately.
	Live       top.List          `json:"live"`
	Hours      int64             `json:"hours"` // that Minutes covers
	Minutes    []store.KeyRate   `json:"minutes"`
	Detections []store.Detection `json:"detections"`
	Log        actions.List      `json:"log"`
}

func (c *Console) keyDetail(r *request) (keyDetail, error) {
	loads, err := r.switchParam("loads")
	if err != nil {
		return keyDetail{}, err
	}
	return c.describeKey(r, loads)
}

// describeKey gives the key's bytes and writes too if loads is true, and its share is then of all keys.
func (c *Console) describeKey(r *request, loads bool) (keyDetail, error) {
	key := proto.UnescapeKey(r.FormValue("key"))
	if err := proto.CheckKey(key); err != nil {
		return keyDetail{}, invalid("%v", err)
	}
	hours, err := r.numberParam("hours", 1, maxChartHours)
	if err != nil {
		return keyDetail{}, err
	}

	wire := proto.EscapeKey(key)
	d := keyDetail{
		Key:     wire,
		Rule:    c.mirror.Rules(r.app).Match(wire),
		Pin:     c.mirror.Pin(r.app, key),
		Ignored: c.isIgnored(r.app, key),
		Hours:   hours,
	}
	hotKeys := c.hotKeys(r.app)
	if i := slices.IndexFunc(hotKeys, func(k hot.Key) bool { return k.Key == wire }); i >= 0 {
		d.Hot = &hotKeys[i]
	}
	d.Live = c.rank(r, r.app, top.Query{Key: key, Limit: 1, All: d.Rule == nil || loads, Loads: loads})

	now := time.Now()
	from, _ := chart.Period(time.Duration(hours)*time.Hour, now)
	d.Minutes, err = c.store.KeyRates(r.Context(), r.app, wire, from, now)
	if err != nil {
		return keyDetail{}, err
	}
	d.Detections, err = c.detectionsOf(r, wire)
	if err != nil {
		return keyDetail{}, err
	}
	d.Log, err = c.actions.List(r.Context(), r.app, wire, keyListLimit)
	return d, err
}

func (c *Console) detectionsOf(r *request, key string) ([]store.Detection, error) {
	filter := store.Filter{Apps: func(app string) bool { return app == r.app }, Key: key, Exact: true}
	return c.store.Search(r.Context(), filter, keyListLimit)
}

type keyPage struct {
	keyDetail
	Now          *top.Key // nil if the workers have seen no use of it lately
	Load         top.Load // of Now
	SecondsChart chart.Plot
	MinutesChart chart.Plot
	Limited      overLimit
	NeedsToken   bool // whether invalidating needs the app's token
}

// IdlePin says that the key's pin has no effect, as it has no rule or a never rule.
func (p keyPage) IdlePin() bool { return p.Pin != nil && !p.Rule.Heats() }

func (p keyPage) IsNever() bool { return p.Rule != nil && p.Rule.Never }

// Unmeasured says why a figure of Load is missing.
func (p keyPage) Unmeasured() string {
	if p.Live.Measuring {
		return "being measured"
	}
	return "not measured"
}

func (p keyPage) PatternWarning() string { return patternWarning(p.Key) }

// ThresholdRate returns the uses a second that make the key hot, or zero if none do.
func (p keyPage) ThresholdRate() float64 {
	if !p.Rule.Heats() {
		return 0
	}
	return float64(p.Rule.Threshold) / p.Rule.Interval.Seconds()
}

func (c *Console) keyPage(r *request) (keyPage, error) {
	detail, err := c.describeKey(r, true)
	if err != nil {
		return keyPage{}, err
	}
	p := keyPage{keyDetail: detail, NeedsToken: c.needsToken(r.app)}
	p.Limited = overLimitIn(detail.Live, c.mirror.Rules(r.app))

	if len(detail.Live.Keys) > 0 {
		p.Now = &detail.Live.Keys[0]
		p.Load = p.Now.Load
	}
	if p.Now != nil && p.Now.MeasuredSeconds > 0 {
		p.SecondsChart = chart.Seconds(*p.Now, p.ThresholdRate())
	}
	from, step := chart.Period(time.Duration(detail.Hours)*time.Hour, time.Now())
	p.MinutesChart = chart.Minutes(detail.Minutes, from, step, p.ThresholdRate())
	return p, nil
}

// keyParam returns the wire form of the key in the query, which may also hold its raw bytes.
func (r *request) keyParam() string { return proto.EscapeKey(proto.UnescapeKey(r.FormValue("key"))) }
