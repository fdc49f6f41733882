package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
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

	terminal   bool
	keyColumns int      // 0 for no limit
	dropped    []string // the headings of the columns that there is no room for
}

// plain returns the list for a pipe or a file: whole keys, and nothing but ASCII around them.
func (v topView) plain() string {
	return strings.Join(slices.Concat(v.lines(), v.notes()), "\n") + "\n"
}

// screen returns what replaces the last list on a terminal of this size.
func (v topView) screen(columns, rows int) string {
	columns, rows = cmp.Or(columns, 80), cmp.Or(rows, 24)
	v.terminal = true
	v.fit(columns)

	// The notes say what the list lacks, so they are the last to go. The cursor takes a row too.
	lines, notes := v.lines(), v.notes()
	notes = notes[:min(len(notes), rows/2)]
	lines = append(lines[:min(len(lines), max(0, rows-1-len(notes)))], notes...)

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
	for _, heading := range []string{"RULE", "INSTANCES", "OF THRESHOLD", "TREND", "SHARE", "HOT"} {
		if widthOf(v.keyTable()) <= columns {
			break
		}
		v.dropped = append(v.dropped, heading)
	}
	spare := columns - widthOf(v.keyTable())
	v.keyColumns = max(len("KEY"), columnWidths(v.keyTable(), maxPadded)[0]+spare)
}

func (v topView) lines() []string {
	lines := []string{v.heading(), ""}
	if len(v.list.Keys) == 0 {
		return lines
	}
	lines = append(lines, alignColumns(v.keyTable(), v.paddedWidth())...)
	if v.query.Key != "" {
		lines = append(lines, "")
		lines = append(lines, alignColumns(v.senderTable(v.list.Keys[0]), maxPadded)...)
	}
	return lines
}

// paddedWidth is the widest cell that others are padded to. On a screen, fit has already cut the keys.
func (v topView) paddedWidth() int { return max(maxPadded, v.keyColumns) }

func (v topView) heading() string {
	heading := fmt.Sprintf("%s  %s  %s uses a second",
		v.app, v.now.Format(time.TimeOnly), v.rate(v.list.UsesPerSecond, v.list.LowerBound, false))
	if served := v.list.ServedFromMemory; served != nil {
		heading += ", " + percent(*served) + " served from memory"
	}
	return heading
}

func (v topView) keyTable() table {
	t := table{{"KEY", "USES/S", "SHARE", "TREND", "HOT", "RULE", "OF THRESHOLD", "INSTANCES"}}
	for _, k := range v.list.Keys {
		hot, rule, ofThreshold, instances := "-", "-", "-", "-"
		if k.Hot {
			hot = "hot"
		} else if k.PinWithoutRule {
			hot = "pinned"
		}
		if k.Rule != nil {
			rule = show.Text(k.Rule.Key)
			ofThreshold = v.mark(k.LowerBound, k.Estimated) + show.Number(100*k.Rule.OfThreshold) + "%"
		}
		if v.terminal {
			rule = cutMiddle(rule, maxRuleColumns)
		}
		if k.Instances > 0 { // otherwise only Java clients use it, which do not say so
			instances = show.Number(k.Instances)
		}
		t.add(
			cutMiddle(keyText(k), v.keyColumns),
			v.rate(k.UsesPerSecond, k.LowerBound, k.Estimated),
			v.share(k),
			v.trend(k),
			hot,
			rule,
			ofThreshold,
			instances,
		)
	}

	for _, heading := range v.dropped {
		column := slices.Index(t[0], heading)
		for i, row := range t {
			t[i] = slices.Delete(row, column, column+1)
		}
	}
	return t
}

// share is too high if the total lacks some uses, and may be off either way if the key's rate does too.
func (v topView) share(k top.Key) string {
	switch {
	case k.LowerBound || k.Estimated:
		return "~" + percent(k.Share)
	case v.list.LowerBound:
		return v.atMost() + percent(k.Share)
	default:
		return percent(k.Share)
	}
}

func keyText(k top.Key) string { return show.Text(proto.UnescapeKey(k.Key)) }

func (v topView) senderTable(k top.Key) table {
	t := table{{"INSTANCE", "USES/S", "SHARE OF THE LAST 5-10 S"}}
	for _, s := range k.Senders {
		share := percent(s.UsesPerSecond / max(k.UsesPerSecond, s.UsesPerSecond, 0.1))
		// The rate is the key's, divided by a share that trails it.
		t.add(show.Text(s.Name), v.rate(s.UsesPerSecond, false, true), share)
	}
	return t
}

func (v topView) notes() (notes []string) {
	for _, m := range v.list.Missing {
		notes = append(notes, show.Lines(fmt.Sprintf("The list is partial. Worker %s: %s", show.Text(m.Worker), m.Reason)))
	}
	if state := v.state(); state != "" {
		notes = append(notes, state)
	}

	if v.list.SilentClients {
		notes = append(notes, v.atLeast()+" at least: Java and older Go clients report neither hot keys nor those without a rule.")
	}
	if v.list.UsesLost {
		notes = append(notes, v.atLeast()+" at least: some uses came too late, or could not be sent.")
	}
	if slices.ContainsFunc(v.list.Keys, func(k top.Key) bool { return k.Estimated && !k.LowerBound }) {
		notes = append(notes, "~ an estimate from a small sample.")
	}
	if slices.ContainsFunc(v.list.Keys, func(k top.Key) bool { return k.PinWithoutRule }) {
		notes = append(notes, "pinned: the key is not hot until a rule matches it.")
	}
	if len(notes) > 0 && len(v.list.Keys) > 0 {
		notes = slices.Insert(notes, 0, "")
	}
	return notes
}

// state says why the list is empty or may lack keys, if it is or may.
func (v topView) state() string {
	empty := len(v.list.Keys) == 0
	switch {
	case empty && v.list.NoClients && v.list.NoRules:
		return "This app has no rules and no clients. Check its name; hotkey status lists the apps."
	case empty && v.list.NoClients:
		return "No client of this app is connected."
	case empty && v.list.NoRules && !v.query.All:
		return "This app has no rules. --all shows keys without one."
	case v.list.WarmingUp:
		return "Still gathering: keys may be missing for a few seconds."
	case empty && v.query.All:
		return "No such key has been seen in the last seconds."
	case empty:
		return "No such key with a rule has been seen in the last seconds. --all shows the others too."
	default:
		return ""
	}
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
