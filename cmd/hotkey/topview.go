package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/width"

	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

const (
	trendShown = 10 // seconds
	// On a narrow screen, keys are cut down to this many columns before other columns are lost.
	minKeyColumns = 20
)

// A topView turns a list into text.
type topView struct {
	app   string
	query top.Query
	list  top.List
	now   time.Time

	terminal   bool
	keyColumns int // 0 for no limit
}

// plain returns the list for a pipe or a file: whole keys, and nothing but ASCII around them.
func (v topView) plain() string {
	return strings.Join(slices.Concat(v.lines(), v.notes()), "\n") + "\n"
}

// screen returns what replaces the last list on a terminal of this size.
func (v topView) screen(columns, rows int) string {
	columns, rows = cmp.Or(columns, 80), cmp.Or(rows, 24)
	v.terminal = true
	if excess := v.tableWidth() - columns; excess > 0 {
		v.keyColumns = max(minKeyColumns, v.widestKey()-excess)
	}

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

func (v topView) lines() []string {
	lines := []string{v.heading(), ""}
	if len(v.list.Keys) == 0 {
		return lines
	}
	lines = append(lines, alignColumns(v.keyTable())...)
	if v.query.Key != "" {
		lines = append(lines, "")
		lines = append(lines, alignColumns(v.senderTable(v.list.Keys[0]))...)
	}
	return lines
}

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
		hot, rule, ofThreshold := "-", "-", "-"
		if k.Hot {
			hot = "hot"
		}
		if k.Rule != nil {
			rule = show.Text(k.Rule.Key)
			ofThreshold = show.Number(100*k.Rule.OfThreshold) + "%"
		}
		t.add(
			cutToColumns(keyText(k), v.keyColumns),
			v.rate(k.UsesPerSecond, k.LowerBound, k.Estimated),
			percent(k.Share),
			v.trend(k.Trend),
			hot,
			rule,
			ofThreshold,
			show.Number(k.Instances),
		)
	}
	return t
}

func keyText(k top.Key) string { return show.Text(proto.UnescapeKey(k.Key)) }

func (v topView) senderTable(k top.Key) table {
	t := table{{"INSTANCE", "USES/S", "SHARE"}}
	for _, s := range k.Senders {
		share := percent(s.UsesPerSecond / max(k.UsesPerSecond, s.UsesPerSecond, 0.1))
		t.add(show.Text(s.Name), v.rate(s.UsesPerSecond, k.LowerBound, k.Estimated), share)
	}
	return t
}

func (v topView) notes() (notes []string) {
	for _, m := range v.list.Missing {
		notes = append(notes, show.Lines(fmt.Sprintf("The list is partial. Worker %s: %s", show.Text(m.Worker), m.Reason)))
	}
	switch {
	case v.list.WarmingUp:
		notes = append(notes, "Still gathering: keys may be missing for a few seconds.")
	case len(v.list.Keys) == 0 && v.query.All:
		notes = append(notes, "No such key has been used in the last seconds.")
	case len(v.list.Keys) == 0:
		notes = append(notes, "No such key with a rule has been used in the last seconds. --all shows the others too.")
	}

	if v.list.LowerBound {
		notes = append(notes, v.atLeast()+" at least: Java and older Go clients report neither hot keys nor those without a rule.")
	}
	if slices.ContainsFunc(v.list.Keys, func(k top.Key) bool { return k.Estimated && !k.LowerBound }) {
		notes = append(notes, "~ an estimate from a small sample.")
	}
	if len(notes) > 0 && len(v.list.Keys) > 0 {
		notes = slices.Insert(notes, 0, "")
	}
	return notes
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
	switch {
	case lowerBound:
		return v.atLeast() + text
	case estimated:
		return "~" + text
	default:
		return text
	}
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

// trend draws the last seconds as bars or, in plain text, says in a word where they lead.
func (v topView) trend(uses []float64) string {
	uses = uses[max(0, len(uses)-trendShown):]
	if !v.terminal {
		return trendWord(uses)
	}
	bars := []rune("▁▂▃▄▅▆▇█")
	highest := max(1, slices.Max(uses))
	var out strings.Builder
	for _, n := range uses {
		out.WriteRune(bars[int(max(0, n)/highest*float64(len(bars)-1)+0.5)])
	}
	return out.String()
}

func trendWord(uses []float64) string {
	var halves [2]float64
	for i, n := range uses {
		halves[2*i/len(uses)] += n
	}
	const noise = 10
	switch earlier, later := halves[0], halves[1]; {
	case later > 1.5*earlier+noise:
		return "rising"
	case earlier > 1.5*later+noise:
		return "falling"
	default:
		return "steady"
	}
}

func (v topView) tableWidth() (widest int) {
	for _, line := range alignColumns(v.keyTable()) {
		widest = max(widest, columnsOf(line))
	}
	return widest
}

func (v topView) widestKey() (widest int) {
	for _, k := range v.list.Keys {
		widest = max(widest, columnsOf(keyText(k)))
	}
	return widest
}

// alignColumns is table.print for keys in any script: a Chinese character takes two columns.
func alignColumns(t table) (lines []string) {
	widths := make([]int, len(t[0]))
	for _, row := range t {
		for i, cell := range row {
			widths[i] = max(widths[i], columnsOf(cell))
		}
	}
	for _, row := range t {
		var line strings.Builder
		for i, cell := range row {
			line.WriteString(cell + strings.Repeat(" ", widths[i]-columnsOf(cell)+2))
		}
		lines = append(lines, strings.TrimRight(line.String(), " "))
	}
	return lines
}

func columnsOf(text string) (n int) {
	for _, r := range text {
		n++
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			n++
		}
	}
	return n
}

// cutToColumns ends text with an ellipsis if it is wider than limit. A limit of 0 is none.
func cutToColumns(text string, limit int) string {
	if limit == 0 || columnsOf(text) <= limit {
		return text
	}
	used := 0
	for i, r := range text {
		used += columnsOf(string(r))
		if used >= limit {
			return text[:i] + "…"
		}
	}
	return text
}
