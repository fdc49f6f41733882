package main

import (
	"fmt"
	"math"
	"slices"

	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/internal/top"
)

const (
	// maxLimitedOnScreen keeps a flood from many addresses from pushing the ranking off a screen.
	maxLimitedOnScreen = 5
	// limitedFrame is how many lines limitedLines has besides its keys.
	limitedFrame = 3
)

// limitedLines returns a table of up to maxKeys keys that are over their limit, or nothing if there is none.
// On a terminal, the table is narrowed to these columns.
func (v topView) limitedLines(maxKeys, columns int) []string {
	keys := v.list.Limited[:min(len(v.list.Limited), max(0, maxKeys))]
	if len(keys) == 0 {
		return nil
	}

	title := "Over the limit: " + show.Count(max(v.list.LimitedCount, len(keys)), "key")
	if v.list.LimitedCount > len(keys) {
		title += fmt.Sprintf(", and here the %d most refused", len(keys))
	}
	t := v.limitedTable(keys, 0)
	if v.terminal {
		t = v.fitLimited(keys, columns)
	}
	return slices.Concat([]string{"", title}, alignColumns(t, max(maxPadded, columns)))
}

// fitLimited cuts long keys first, and then drops the rule, which is the last column.
func (v topView) fitLimited(keys []top.LimitedKey, columns int) table {
	narrowest := v.limitedTable(keys, minKeyColumns)
	spare := columns - widthOf(narrowest)
	if spare >= 0 {
		return v.limitedTable(keys, max(minKeyColumns, columnWidths(narrowest, maxPadded)[0]+spare))
	}
	for i, row := range narrowest {
		narrowest[i] = row[:len(row)-1]
	}
	return narrowest
}

func (v topView) limitedTable(keys []top.LimitedKey, keyColumns int) table {
	t := table{{"KEY", "ADMITTED/S", "REFUSED/S", "LIMIT", "MODE", "RULE"}}
	for _, k := range keys {
		mode := "enforced"
		if k.Shadow {
			mode = "shadow"
		}
		t.add(
			cutMiddle(keyText(k.Key), keyColumns),
			v.rate(k.AdmittedPerSecond, false, false),
			v.rate(k.RefusedPerSecond, false, false),
			limitText(k.LimitPerSecond),
			mode,
			v.ruleText(&top.Rule{Key: k.Rule}),
		)
	}
	return t
}

// limitText uses the shortest unit in which the limit is a whole number, so that 20/m is not shown as 0.3/s.
func limitText(perSecond float64) string {
	isWhole := func(n float64) bool { return math.Abs(n-math.Round(n)) < 1e-6*n }
	switch {
	case isWhole(perSecond):
		return show.Number(perSecond) + "/s"
	case isWhole(60 * perSecond):
		return show.Number(60*perSecond) + "/m"
	case isWhole(3600 * perSecond):
		return show.Number(3600*perSecond) + "/h"
	case isWhole(24 * 3600 * perSecond):
		return show.Number(24*3600*perSecond) + "/d"
	default:
		return fmt.Sprintf("%.3g/s", perSecond)
	}
}
