package console

import (
	"time"

	"github.com/hotkey/hotkey/console/internal/chart"
	"github.com/hotkey/hotkey/console/internal/hot"
	"github.com/hotkey/hotkey/console/internal/mirror"
	"github.com/hotkey/hotkey/rules"
)

// A hotPage is what the rules and people have made of an app's keys.
type hotPage struct {
	Keys       keyList
	Listed     []keyRow // of Keys
	HasRules   bool
	Hours      int64 // that the charts cover
	Charts     chart.Charts
	NeedsToken bool // whether invalidating needs the app's token
}

// A keyRow is a key with its state, for a row of a table.
type keyRow struct {
	Key     string
	Hot     *hot.Key
	Pin     *mirror.Pin
	Ignored bool
	IdlePin bool // The pin has no effect, as the key has no rule or a never rule.
}

func (c *Console) hotPage(r *request) (hotPage, error) {
	recent, err := c.activity(r)
	if err != nil {
		return hotPage{}, err
	}

	inForce := c.mirror.Rules(r.app)
	keys := c.listKeys(r.app, defaultKeyLimit)
	return hotPage{
		Keys:       keys,
		Listed:     keys.rows(inForce),
		HasRules:   inForce != nil,
		Hours:      recent.Hours,
		Charts:     chart.Draw(recent.Points, recent.From, time.Duration(recent.StepSeconds)*time.Second),
		NeedsToken: c.needsToken(r.app),
	}, nil
}

// rows returns one row for each key: the pinned ones, then the hot, then the ignored.
func (l keyList) rows(inForce *rules.Set) []keyRow {
	var rows []keyRow
	index := map[string]int{}
	rowOf := func(key string) *keyRow {
		if _, found := index[key]; !found {
			index[key] = len(rows)
			rows = append(rows, keyRow{Key: key})
		}
		return &rows[index[key]]
	}

	for _, pin := range l.Pins {
		row := rowOf(pin.Key)
		row.Pin = &pin
		row.IdlePin = !inForce.Match(pin.Key).Heats()
	}
	for _, k := range l.Hot {
		rowOf(k.Key).Hot = &k
	}
	for _, key := range l.Ignored {
		rowOf(key).Ignored = true
	}
	return rows
}
