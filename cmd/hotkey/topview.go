package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/internal/top"
)

const (
	trendShown = 10 // seconds
	// On a narrow screen, keys are cut down to this many columns before other columns are lost.
	minKeyColumns = 20
	// On a screen, rules are cut down to this many columns.
	maxRuleColumns = 20
	// A wider cell sticks out of its column, so that one long key does not stretch every row.
	maxPadded = 64
)

// A topView turns a list into text.
type topView struct {
	app   string
	query top.Query
	list  top.List
	now   time.Time
	// unanswered says that no worker has given a ranking, so that nothing is known.
	unanswered bool

	terminal   bool
	keyColumns int      // 0 for no limit
	dropped    []string // the headings of the columns that there is no room for
}

// plain returns the list for a pipe or a file: whole keys, and nothing but ASCII around them.
func (v topView) plain() string {
	limited := v.limitedLines(len(v.list.Limited), 0)
	return strings.Join(slices.Concat(v.lines(), v.notes(), limited), "\n") + "\n"
}

// screen returns what replaces the last list on a terminal of this size.
func (v topView) screen(columns, rows int) string {
	columns, rows = cmp.Or(columns, 80), cmp.Or(rows, 24)
	v.terminal = true
	v.fit(columns)

	// The notes say what the list lacks, so they are the last to go. The cursor takes a row too.
	lines, notes := v.lines(), v.notes()
	notes = notes[:min(len(notes), rows/2)]
	room := max(0, rows-1-len(notes))
	limited := v.limitedLines(min(maxLimitedOnScreen, room/2-limitedFrame), columns)
	room -= len(limited)
	lines = slices.Concat(lines[:min(len(lines), room)], notes, limited)

	const home, clearLine, clearRest = "\x1b[H", "\x1b[K", "\x1b[J"
	var out strings.Builder
	out.WriteString(home)
	for _, line := range lines {
		out.WriteString(clearLine + cutToColumns(line, columns) + "\n")
	}
	out.WriteString(clearRest)
	return out.String()
}

// fit narrows the table to a screen: first by cutting long keys, then by dropping the columns that matter least.
func (v *topView) fit(columns int) {
	v.keyColumns = minKeyColumns
	leastFirst := []string{
		"INSTANCES", "RULE", "OF THRESHOLD", "LARGEST", "TREND", "BUSIEST KEY", "FROM MEMORY", "WRITES/S", "BYTES/S", "SHARE", "HOT",
	}
	for _, heading := range leastFirst {
		if widthOf(v.table()) <= columns {
			break
		}
		if heading != rankedColumn(v.query.By) {
			v.dropped = append(v.dropped, heading)
		}
	}
	spare := columns - widthOf(v.table())
	v.keyColumns = max(len("KEY"), columnWidths(v.table(), maxPadded)[0]+spare)
}

func (v topView) isEmpty() bool { return len(v.list.Keys)+len(v.list.Groups) == 0 }

func (v topView) lines() []string {
	lines := append(v.headings(), "")
	if v.isEmpty() {
		return lines
	}
	lines = append(lines, alignColumns(v.table(), v.paddedWidth())...)
	if v.query.Key != "" && len(v.list.Keys) > 0 {
		lines = append(lines, "")
		lines = append(lines, alignColumns(v.senderTable(v.list.Keys[0]), maxPadded)...)
	}
	return lines
}

// paddedWidth is the widest cell that others are padded to. On a screen, fit has already cut the keys.
func (v topView) paddedWidth() int { return max(maxPadded, v.keyColumns) }

// headings returns the totals of the app, and of the query's pattern.
func (v topView) headings() []string {
	total := v.list.Total
	uses := v.rate(total.UsesPerSecond, v.list.LowerBound || len(v.list.Missing) > 0, false)
	if v.unanswered {
		uses = blank
	}
	lines := []string{fmt.Sprintf("%s  %s  %s", v.app, v.now.Format(time.TimeOnly), v.describeLoad(uses, total.Load))}
	if m := v.list.Matched; m != nil {
		uses := v.rate(m.UsesPerSecond, m.LowerBound, m.Estimated)
		lines = append(lines, fmt.Sprintf("%s has %s: %s", show.Text(m.Name), percent(m.Share), v.describeLoad(uses, m.Load)))
	}
	return lines
}

func (v topView) atMost() string {
	if v.terminal {
		return "≤"
	}
	return "<="
}

func (v topView) atLeast() string {
	if v.terminal {
		return "≥"
	}
	return ">="
}

func (v topView) rate(rate float64, lowerBound, estimated bool) string {
	text := show.Number(rate)
	if rate < 10 {
		text = fmt.Sprintf("%.1f", rate)
	}
	return v.mark(lowerBound, estimated) + text
}

func (v topView) mark(lowerBound, estimated bool) string {
	switch {
	case lowerBound:
		return v.atLeast()
	case estimated:
		return "~"
	default:
		return ""
	}
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

// trend draws the last seconds as bars or, in plain text, says in a word where they lead.
func (v topView) trend(k top.Key) string {
	uses := top.Trend(k.Trend).Last(min(k.MeasuredSeconds, trendShown))
	if len(uses) < 2 || slices.Max(uses) == 0 {
		return "-"
	}
	if !v.terminal {
		return trendWord(uses)
	}
	bars := []rune("▁▂▃▄▅▆▇█")
	highest := max(1, slices.Max(uses))
	var out strings.Builder
	out.WriteString(strings.Repeat(" ", trendShown-len(uses)))
	for _, n := range uses {
		out.WriteRune(bars[int(max(0, n)/highest*float64(len(bars)-1)+0.5)])
	}
	return out.String()
}

func trendWord(uses top.Trend) string {
	const noise = 2 // uses a second
	earlier := uses[:len(uses)/2].Mean()
	later := uses[len(uses)/2:].Mean()
	switch {
	case later > 1.5*earlier+noise:
		return "rising"
	case earlier > 1.5*later+noise:
		return "falling"
	default:
		return "steady"
	}
}
