package main

import (
	"cmp"
	"slices"
	"strings"

	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

// blank stands for what has not been measured, or does not apply.
const blank = "-"

func loadHeadings() []string { return []string{"BYTES/S", "WRITES/S", "LARGEST", "FROM MEMORY"} }

func rankedColumn(by top.Measure) string {
	return strings.ToUpper(string(cmp.Or(by, top.ByUses))) + "/S"
}

// table returns the keys or the groups, without the columns that there is no room for, and the loads that no row has.
func (v topView) table() table {
	t := v.keyTable()
	if v.query.Group != "" {
		t = v.groupTable()
	}

	for column, heading := range slices.Backward(slices.Clone(t[0])) {
		hasValue := func(row []string) bool { return row[column] != blank }
		unmeasured := slices.Contains(loadHeadings(), heading) && !slices.ContainsFunc(t[1:], hasValue)
		if !unmeasured && !slices.Contains(v.dropped, heading) {
			continue
		}
		for i, row := range t {
			t[i] = slices.Delete(row, column, column+1)
		}
	}
	return t
}

// The columns of loads come last in a pipe, where scripts count on the others' places.
func (v topView) keyTable() table {
	arrange := func(first, loads, last []string) []string {
		if v.terminal {
			return slices.Concat(first, loads, last)
		}
		return slices.Concat(first, last, loads)
	}

	t := table{arrange([]string{"KEY", "USES/S", "SHARE"}, loadHeadings(), []string{"TREND", "HOT", "RULE", "OF THRESHOLD", "INSTANCES"})}
	for _, k := range v.list.Keys {
		hot, ofThreshold, instances := blank, blank, blank
		if k.Hot {
			hot = "hot"
		} else if k.PinWithoutRule {
			hot = "pinned"
		}
		if k.Rule != nil && k.Rule.Never {
			ofThreshold = "never"
		} else if k.Rule != nil {
			ofThreshold = v.mark(k.LowerBound, k.Estimated) + show.Number(100*k.Rule.OfThreshold) + "%"
		}
		if k.Instances > 0 { // otherwise only Java clients use it, which do not say so
			instances = show.Number(k.Instances)
		}

		t.add(arrange(
			[]string{cutMiddle(keyText(k.Key), v.keyColumns), v.rate(k.UsesPerSecond, k.LowerBound, k.Estimated), v.share(k)},
			v.loadCells(k.Load),
			[]string{v.trend(k), hot, v.ruleText(k.Rule), ofThreshold, instances},
		)...)
	}
	return t
}

func (v topView) groupTable() table {
	first := []string{strings.ToUpper(string(v.query.Group)), "USES/S", "SHARE"}
	t := table{slices.Concat(first, loadHeadings(), []string{"BUSIEST KEY", "RULE"})}
	for _, g := range v.list.Groups {
		share := v.mark(false, g.LowerBound || g.Estimated) + percent(g.Share)
		first := []string{cutMiddle(keyText(g.Name), v.keyColumns), v.rate(g.UsesPerSecond, g.LowerBound, g.Estimated), share}

		last := []string{blank, blank}
		if g.Busiest != nil {
			last = []string{v.busiestText(g.Busiest), v.ruleText(g.Busiest.Rule)}
		}
		t.add(slices.Concat(first, v.loadCells(g.Load), last)...)
	}
	return t
}

// busiestText tells a family with a hot key from one that is busy only as a whole, as under a scraper.
func (v topView) busiestText(k *top.BusiestKey) string {
	if k.UsesPerSecond < 1 {
		return "each under 1/s"
	}
	key := keyText(k.Key)
	if v.terminal {
		key = cutMiddle(key, minKeyColumns)
	}
	return key + " (" + show.Number(k.UsesPerSecond) + "/s)"
}

func (v topView) ruleText(rule *top.Rule) string {
	switch {
	case rule == nil:
		return blank
	case v.terminal:
		return cutMiddle(show.Text(rule.Key), maxRuleColumns)
	default:
		return show.Text(rule.Key)
	}
}

// loadCells has the order of loadHeadings.
func (v topView) loadCells(load top.Load) []string {
	bytes, writes, largest, served := blank, blank, blank, blank
	if load.BytesPerSecond != nil {
		bytes = bytesText(*load.BytesPerSecond)
	}
	if load.WritesPerSecond != nil {
		writes = v.rate(*load.WritesPerSecond, false, false)
	}
	if load.LargestReply != nil {
		largest = bytesText(float64(*load.LargestReply))
	}
	if load.ServedFromMemory != nil {
		served = percent(*load.ServedFromMemory)
	}
	return []string{bytes, writes, largest, served}
}

// bytesText has no space, so that a cell is one word.
func bytesText(n float64) string { return strings.ReplaceAll(show.Bytes(int64(n)), " ", "") }

// describeLoad puts a total in words. It leaves out what has not been measured.
func (v topView) describeLoad(uses string, load top.Load) string {
	text := uses + " uses a second"
	if load.WritesPerSecond != nil {
		text += " (" + show.Number(*load.WritesPerSecond) + " writes)"
	}
	if load.BytesPerSecond != nil {
		text += ", " + bytesText(*load.BytesPerSecond) + "/s"
	}
	if load.ServedFromMemory == nil {
		return text
	}
	if v.terminal { // where the line should fit 80 columns
		return text + ", " + percent(*load.ServedFromMemory) + " from memory"
	}
	return text + ", " + percent(*load.ServedFromMemory) + " served from memory"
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

func keyText(wire string) string { return show.Text(proto.UnescapeKey(wire)) }

func (v topView) senderTable(k top.Key) table {
	t := table{{"INSTANCE", "USES/S", "SHARE OF THE LAST 5-10 S"}}
	for _, s := range k.Senders {
		share := percent(s.UsesPerSecond / max(k.UsesPerSecond, s.UsesPerSecond, 0.1))
		// The rate is the key's, divided by a share that trails it.
		t.add(show.Text(s.Name), v.rate(s.UsesPerSecond, false, true), share)
	}
	return t
}
