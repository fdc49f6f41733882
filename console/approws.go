package console

import (
	"slices"

	"github.com/hotkey/hotkey/console/internal/chart"
	"github.com/hotkey/hotkey/console/internal/suggest"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/rules"
)

// busyFamilyRate is the uses a second from which it is news that no key of a family repeats.
const busyFamilyRate = 20

type rankedRow struct {
	top.Key
	State keyRow
	Limit rules.Limit
}

type groupRow struct {
	top.Group

	// These are only of a family.
	Verdict suggest.Verdict
	Never   bool        // A never rule has all its keys.
	Limit   rules.Limit // of that never rule
}

func rankedRows(keys []top.Key, listed []keyRow, inForce *rules.Set) (rows []rankedRow) {
	for _, k := range keys {
		row := rankedRow{Key: k, State: keyRow{Key: k.Key}, Limit: limitOf(k.Key, inForce)}
		if i := slices.IndexFunc(listed, func(l keyRow) bool { return l.Key == k.Key }); i >= 0 {
			row.State = listed[i]
		}
		rows = append(rows, row)
	}
	return rows
}

func groupRows(groups []top.Group, grouping top.Grouping, inForce *rules.Set) (rows []groupRow) {
	for _, g := range groups {
		row := groupRow{Group: g}
		if grouping == top.Families && !g.Rest {
			row.Verdict = familyOf(g).Verdict()
			row.Never = isNeverHot(g, inForce)
		}
		if row.Never {
			row.Limit = limitOf(g.Busiest.Key, inForce)
		}
		rows = append(rows, row)
	}
	return rows
}

// isNeverHot looks at the busiest key first, which spares most families the comparison with every rule.
func isNeverHot(family top.Group, inForce *rules.Set) bool {
	if family.Busiest == nil || inForce.Match(family.Busiest.Key).Heats() {
		return false
	}
	_, err := suggest.Place(inForce.Rules(), familyOf(family).Rule())
	return err != nil
}

// Uncacheable says whether the verdict is worth a note.
func (g groupRow) Uncacheable() bool {
	isScraped := g.Verdict == suggest.NoRepeats && g.UsesPerSecond >= busyFamilyRate
	return isScraped || g.Verdict == suggest.MostlyWritten
}

// HasOwnRule says that a pattern or a prefix has exactly the family's keys, and should not become a never rule.
func (g groupRow) HasOwnRule() bool {
	if g.Busiest == nil || g.Busiest.Rule == nil || g.Verdict == suggest.MostlyWritten {
		return false
	}
	name := g.Busiest.Rule.Key
	return g.Name == name || g.Name == rules.QuotePattern(name)+"*"
}

// rowFigures are the cells that a key's row and a group's have in common.
type rowFigures struct {
	top.Load
	Uses, Share         float64
	Mark, ShareMark     string
	By                  top.Measure
	HasBytes, HasWrites bool
}

func (p appPage) KeyFigures(k top.Key) rowFigures {
	return p.GroupFigures(top.Group{
		UsesPerSecond: k.UsesPerSecond,
		Load:          k.Load,
		LowerBound:    k.LowerBound,
		Estimated:     k.Estimated,
		Share:         k.Share,
	})
}

func (p appPage) GroupFigures(g top.Group) rowFigures {
	return rowFigures{
		Load:      g.Load,
		Uses:      g.UsesPerSecond,
		Share:     g.Share,
		Mark:      chart.Mark(g.LowerBound, g.Estimated),
		ShareMark: chart.Mark(false, g.Estimated || p.Status.LowerBound),
		By:        p.View.By,
		HasBytes:  p.HasBytes(),
		HasWrites: p.HasWrites(),
	}
}
