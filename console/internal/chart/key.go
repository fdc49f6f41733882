package chart

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/top"
)

// Seconds charts a key's trend. threshold is in uses a second, or zero if the key has none.
func Seconds(k top.Key, threshold float64) Plot {
	p, axisTop := newPlot("uses a second", max(slices.Max(k.Trend), threshold))
	n := len(k.Trend)
	p.XTitle = "seconds ago"
	p.XLabels = [3]string{fmt.Sprint(n), fmt.Sprint(n / 2), "0"}

	mark := Mark(k.LowerBound, k.Estimated)
	first := firstMeasured(k)
	for i, uses := range k.Trend {
		if i < first {
			p.Slots = append(p.Slots, Slot{Tip: fmt.Sprintf("%d s ago\nnot measured", n-i)})
			continue
		}
		p.Slots = append(p.Slots, Slot{Tip: fmt.Sprintf("%d s ago\n%s%s uses", n-i, mark, Rate(uses))})
		if mark == "" {
			p.Bars += bar(i, uses, axisTop)
		} else {
			p.Uncertain += bar(i, uses, axisTop)
		}
	}
	p.setThreshold(threshold, axisTop)
	return p
}

// Minutes charts a key's stored minutes over a Period. A step of several minutes shows the busiest of them.
func Minutes(minutes []store.KeyRate, from time.Time, step time.Duration, threshold float64) Plot {
	var busiest [Steps]*store.KeyRate
	highest := threshold
	for _, m := range minutes {
		column, inPeriod := columnOf(m.Time, from, step)
		if inPeriod && (busiest[column] == nil || m.UsesPerSecond > busiest[column].UsesPerSecond) {
			busiest[column] = &m
		}
	}
	for _, m := range busiest {
		if m != nil {
			highest = max(highest, m.UsesPerSecond, m.Peak)
		}
	}

	p, axisTop := newPlot("uses a second", highest)
	p.setPeriod(from, step)
	p.setThreshold(threshold, axisTop)
	for column, m := range busiest {
		if m == nil {
			p.Slots[column].Tip += "not among the busiest keys, or not recorded"
			continue
		}
		p.Slots[column].At = m.Time
		p.Slots[column].Tip += minuteTip(*m, step)
		p.Peaks += bar(column, m.Peak, axisTop)
		if m.LowerBound || m.Estimated || m.Partial {
			p.Uncertain += bar(column, m.UsesPerSecond, axisTop)
		} else {
			p.Bars += bar(column, m.UsesPerSecond, axisTop)
		}
	}
	return p
}

func minuteTip(m store.KeyRate, step time.Duration) string {
	var lines []string
	if step > time.Minute {
		lines = append(lines, "its busiest minute, "+m.Time.UTC().Format("15:04")+":")
	}
	mark := Mark(m.LowerBound, m.Estimated || m.Partial)
	lines = append(lines, mark+Rate(m.UsesPerSecond)+" uses a second", mark+Rate(m.Peak)+" in the busiest second")
	if m.Partial {
		lines = append(lines, "only part of the minute is known")
	}
	return strings.Join(lines, "\n")
}

// firstMeasured returns where a key's trend begins. Some keys are measured only while someone
// is looking, and the zeros from before that would make them seem to have just taken off.
func firstMeasured(k top.Key) int { return len(k.Trend) - max(1, k.MeasuredSeconds) }

// A Line is a key's trend, small enough for a table.
type Line struct {
	// Path goes from zero up to the busiest second. Its box has a unit of width between two seconds, and is 100 high.
	Path string
	Area string // under Path. It shows where zero is, so that a steady key is not a line in the air.
	Tip  string
}

// Trend draws a key's last seconds.
func Trend(k top.Key) Line {
	first := firstMeasured(k)
	known := k.Trend[first:]
	highest := slices.Max(known)

	points := make([]string, len(known))
	for i, uses := range known {
		points[i] = fmt.Sprintf("%d %.0f", first+i, boxHeight*(1-uses/max(highest, 1)))
	}
	mark := Mark(k.LowerBound, k.Estimated)
	path := "M" + strings.Join(points, "L")
	return Line{
		Path: path,
		Area: fmt.Sprintf("%sV%dH%dz", path, boxHeight, first),
		Tip:  fmt.Sprintf("%s%s to %s%s uses a second", mark, Rate(slices.Min(known)), mark, Rate(highest)),
	}
}
