package top

import (
	"cmp"
	"math"
	"slices"

	"github.com/hotkey/hotkey/internal/traffic"
	"github.com/hotkey/hotkey/proto"
)

// RestName is the name of the group that has all that the others leave out.
const RestName = "(other)"

// IsSampled says whether only the sample of the traffic can rank keys by m.
func (m Measure) IsSampled() bool { return m == ByBytes || m == ByWrites }

// Of returns a load's count of m.
func (m Measure) Of(load traffic.Load) traffic.Count {
	switch m {
	case ByBytes:
		return load.Bytes
	case ByWrites:
		return load.Writes
	default:
		return load.Uses
	}
}

// A sampleSum adds up what the workers' samples say.
type sampleSum struct {
	measured       bool
	whole, matched traffic.Load
	groups         []traffic.Group
	rules          map[string]*proto.RankedKey // of the groups' busiest keys
}

func (s *sampleSum) add(sampled *proto.Sampled) {
	s.measured = s.measured || sampled.GetWhole() != nil
	s.whole = s.whole.Plus(traffic.LoadOf(sampled.GetWhole()))
	s.matched = s.matched.Plus(traffic.LoadOf(sampled.GetMatched()))
	for _, g := range sampled.GetGroups() {
		busiest := g.GetBusiest()
		s.rules[busiest.GetKey()] = busiest
		s.groups = append(s.groups, traffic.Group{
			Name:        g.GetName(),
			Load:        traffic.LoadOf(g.GetLoad()),
			Keys:        int(g.GetKeys()),
			Busiest:     busiest.GetKey(),
			BusiestUses: busiest.GetRate(),
		})
	}
}

// largestGroups returns the groups that q asks for, and after them the rest, if there is any.
func (s *sampleSum) largestGroups(q Query) []Group {
	var groups []traffic.Group
	if q.Group == Families {
		groups = traffic.Fold(s.groups) // Each worker has seen only some of a part's values.
	} else {
		groups = traffic.Join(s.groups)
	}
	slices.SortStableFunc(groups, func(a, b traffic.Group) int { return cmp.Compare(q.By.Of(b.Load).Sum, q.By.Of(a.Load).Sum) })

	list := []Group{}
	var listed traffic.Load
	for _, g := range groups[:min(len(groups), q.Limit)] {
		listed = listed.Plus(g.Load)
		row := s.describe(g.Name, g.Load, q.By)
		if g.Busiest != "" {
			rule := ruleOf(s.rules[g.Busiest])
			rule.setRate(g.BusiestUses)
			row.Busiest = &BusiestKey{Key: g.Busiest, UsesPerSecond: round(g.BusiestUses, 1), Rule: rule}
		}
		list = append(list, row)
	}

	if rest := s.matched.Less(listed); rest.Uses.Sum > 0 || rest.Bytes.Sum > 0 {
		row := s.describe(RestName, rest, q.By)
		row.Rest = true
		list = append(list, row)
	}
	return list
}

func (s *sampleSum) describe(name string, load traffic.Load, by Measure) Group {
	return Group{
		Name:          name,
		UsesPerSecond: round(load.Uses.Sum, 1),
		Load:          loadOf(load),
		Estimated:     by.Of(load).Rough(),
		Share:         shareOf(by.Of(load).Sum, by.Of(s.whole).Sum),
	}
}

// matchedGroup returns the total of q's pattern. The sample can miss a small
// pattern, whose keys the workers have found all the same, so it is at least their sum.
func (s *sampleSum) matchedGroup(q Query, keys []Key) *Group {
	g := s.describe(q.Match, s.matched, q.By)
	var listed float64
	for _, k := range keys {
		if !k.Estimated {
			listed += k.UsesPerSecond
		}
	}
	missed := s.matched.Uses.Sum == 0 && s.whole.Uses.Variance > 0
	if missed || s.matched.Uses.Rough() {
		g.Estimated = true
		g.UsesPerSecond = max(g.UsesPerSecond, round(listed, 1))
	}
	return &g
}

// loadOf leaves out what has not been measured.
func loadOf(load traffic.Load) (l Load) {
	if load.Bytes.Sum > 0 {
		l.BytesPerSecond = new(math.Ceil(load.Bytes.Sum))
	}
	if load.Largest > 0 {
		l.LargestReply = new(int64(min(load.Largest, math.MaxInt64/2)))
	}
	if load.Proxied > 0 {
		l.WritesPerSecond = new(round(load.Writes.Sum, 1))
	}
	if told := load.Less(traffic.Load{Uses: traffic.Count{Sum: load.Opaque}}).Uses.Sum; told > 0 {
		l.ServedFromMemory = new(shareOf(load.Served, told))
	}
	return l
}

func shareOf(part, whole float64) float64 {
	if whole == 0 {
		return 0
	}
	return round(min(1, part/whole), 4)
}
