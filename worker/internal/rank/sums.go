package rank

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/internal/traffic"
	"github.com/hotkey/hotkey/proto"
)

const (
	// maxSummaries is how many different queries' results are kept.
	maxSummaries = 32
	// familyTime is how long families are kept for each row of their sample. That is ten times what it can take to name them.
	familyTime = 70 * time.Microsecond
)

// sums keeps what has been worked out from the sample, so that many viewers cost a worker no more than one.
// Its lock is held meanwhile, so an app's queries take one core at most. No event loop takes that lock.
type sums struct {
	mu        sync.Mutex
	latest    *tick
	rates     map[*tick][]traffic.Row // by the window's first tick
	summaries map[summaryID]*summary
}

type summaryID struct {
	all    bool
	filter filterText
	by     top.Measure
	group  top.Grouping
}

// A summary is what the sample says in answer to a query. It does not change.
type summary struct {
	whole, matched traffic.Load
	largest        []traffic.Group // groups or keys, by the query's measure
	keepUntil      time.Duration   // or until the next tick, if that is later
}

// forget never waits for a query, as it runs with the worker's upkeep. The next tick calls it again.
func (s *sums) forget() {
	if !s.mu.TryLock() {
		return
	}
	defer s.mu.Unlock()
	s.latest, s.rates, s.summaries = nil, nil, nil
}

// summarize also returns the window's rows.
func (s *sums) summarize(w window, q *proto.RankQuery, now time.Duration) (*summary, []traffic.Row) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if latest := w[len(w)-1]; latest != s.latest {
		s.latest = latest
		s.rates = map[*tick][]traffic.Row{}
		maps.DeleteFunc(s.summaries, func(_ summaryID, old *summary) bool { return now >= old.keepUntil })
	}
	if s.summaries == nil || len(s.summaries) == maxSummaries {
		s.summaries = map[summaryID]*summary{}
	}
	if s.rates[w[0]] == nil {
		s.rates[w[0]] = w.rates()
	}
	rows := s.rates[w[0]]

	filter := FilterOf(q)
	id := summaryID{all: q.GetAll(), filter: filter.filterText, by: top.Measure(q.GetBy()), group: top.Grouping(q.GetGroup())}
	if s.summaries[id] == nil {
		made := newSummary(rows, filter, id.by, id.group)
		if id.group == top.Families {
			made.keepUntil = now + time.Duration(len(rows))*familyTime
		}
		s.summaries[id] = made
	}
	return s.summaries[id], rows
}

func newSummary(rows []traffic.Row, filter Filter, by top.Measure, group top.Grouping) *summary {
	matched := rows
	if !filter.isEmpty() {
		matched = nil
		for _, r := range rows {
			if r.Key != "" && filter.matchesUnescaped(r.Key) {
				matched = append(matched, r)
			}
		}
	}

	var groups []traffic.Group
	switch {
	case group == top.Families:
		groups = traffic.Families(matched)
	case group == top.Nodes:
		groups = traffic.Nodes(matched)
	case group == top.Tags:
		groups = traffic.Tags(matched)
	case by.IsSampled():
		groups = traffic.Keys(matched)
	}
	groups = slices.DeleteFunc(groups, func(g traffic.Group) bool { return by.Of(g.Load).Sum == 0 })
	slices.SortStableFunc(groups, func(a, b traffic.Group) int { return cmp.Compare(by.Of(b.Load).Sum, by.Of(a.Load).Sum) })

	return &summary{
		whole:   traffic.Sum(rows),
		matched: traffic.Sum(matched),
		largest: slices.Clone(groups[:min(len(groups), top.MaxKeys)]),
	}
}

// addLoads adds what the sample says to a ranking by uses. If q is for another
// measure or for groups, the sample's keys or groups take the place of the ranking's keys.
func (t *Table) addLoads(ranking *proto.Ranking, q *proto.RankQuery, now time.Duration) {
	since := t.lookAtLoads(now)
	if q.GetAll() {
		since = max(since, t.allSampledSince())
	}
	w := t.loads.windowFrom(since + samplingDelay)
	ranking.Sampled = &proto.Sampled{Measuring: new(w.length() < wellMeasured)}

	fromSample := IsFromSample(q)
	if fromSample {
		ranking.Keys = nil
	}
	if w.length() < firstMeasured {
		return
	}
	s, rows := t.sums.summarize(w, q, now)
	ranking.Sampled.Whole = s.whole.Proto()
	ranking.Sampled.Matched = s.matched.Proto()

	switch {
	case q.GetGroup() != "":
		ranking.Sampled.Groups = rankedGroups(s.largest)
	case fromSample:
		ranking.Keys = t.rankedKeys(s.largest[:min(len(s.largest), Limit(q))], q, now)
	default:
		annotate(ranking.Keys, rows)
	}
}

// IsFromSample says whether the answer to q lists what the sample has, and not the keys that the table tracks.
func IsFromSample(q *proto.RankQuery) bool {
	return q.GetLoads() && (q.GetGroup() != "" || top.Measure(q.GetBy()).IsSampled())
}

func rankedGroups(groups []traffic.Group) (ranked []*proto.RankedGroup) {
	for _, g := range groups {
		ranked = append(ranked, &proto.RankedGroup{
			Name:    new(proto.EscapeKey(g.Name)),
			Load:    g.Proto(),
			Keys:    new(int32(g.Keys)),
			Busiest: &proto.RankedKey{Key: new(proto.EscapeKey(g.Busiest)), Rate: new(g.BusiestUses)},
		})
	}
	return ranked
}

// rankedKeys describes keys of the sample, with their trends and senders if the table tracks them too.
func (t *Table) rankedKeys(keys []traffic.Group, q *proto.RankQuery, now time.Duration) (ranked []*proto.RankedKey) {
	t.mu.Lock()
	defer t.mu.Unlock()
	span := t.ruled.trend(always, now).Span()
	for _, g := range keys {
		k := &proto.RankedKey{Key: new(proto.EscapeKey(g.Name))}
		if e := t.tracked[k.GetKey()]; e != nil {
			k = t.describeKey(e, span, now)
			t.addSenders(k, q)
		}
		k.Load = g.Proto()
		ranked = append(ranked, k)
	}
	return ranked
}

// annotate gives each key its load, if the sample has the key.
func annotate(keys []*proto.RankedKey, rows []traffic.Row) {
	byName := map[string]*proto.RankedKey{}
	for _, k := range keys {
		byName[proto.UnescapeKey(k.GetKey())] = k
	}
	for i := range rows {
		if k := byName[rows[i].Key]; k != nil {
			k.Load = traffic.LoadOf(k.GetLoad()).Plus(rows[i].Load).Proto()
		}
	}
}
