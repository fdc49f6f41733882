package rank

import (
	"bytes"
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

const (
	// lookLasts is how long after a query the table, and the clients, go on looking for what it asked.
	lookLasts = 5 * time.Second
	// warmUp is how long after that begins it has a whole second or two to show. Clients learn of it within one.
	warmUp = 4 * time.Second

	// listedSenders is how many senders each key of a list has.
	listedSenders = 3

	maxFocuses = 8
	// A key that someone is looking for counts this many times over, in competing for a place.
	focusWeight = 1e6
)

// A focus is the keys that someone is looking for.
type focus struct {
	prefix       []byte
	all          bool
	since, until time.Duration
}

func (t *Table) weight(key []byte) float64 {
	for _, f := range t.focuses {
		if len(f.prefix) > 0 && bytes.HasPrefix(key, f.prefix) {
			return focusWeight
		}
	}
	return 1
}

// SamplesAll says whether someone is looking at keys without a rule.
func (t *Table) SamplesAll(now time.Duration) bool { return now < time.Duration(t.sampleAll.Load()) }

// look notes a query, and says whether the table has yet to find all that it asks for.
func (t *Table) look(prefix string, all bool, now time.Duration) (warmingUp bool) {
	if all {
		t.sampleAll.Store(int64(now + lookLasts))
	}
	if prefix == "" && !all {
		return false
	}

	i := slices.IndexFunc(t.focuses, func(f focus) bool { return string(f.prefix) == prefix && f.all == all })
	if i < 0 {
		if len(t.focuses) == maxFocuses {
			t.focuses = t.focuses[1:]
		}
		i = len(t.focuses)
		t.focuses = append(t.focuses, focus{prefix: []byte(prefix), all: all, since: now})
	}
	t.focuses[i].until = now + lookLasts

	crowded := t.cells != nil // some key has found no room
	return (all || crowded) && now-t.focuses[i].since < warmUp
}

// Rank returns the tracked keys that q asks for, busiest first.
// It leaves their rules to the caller, and calls hot those that clients have lately treated so.
func (t *Table) Rank(q *proto.RankQuery, now time.Duration) *proto.Ranking {
	t.mu.Lock()
	defer t.mu.Unlock()

	ranking := &proto.Ranking{WarmingUp: new(t.look(cmp.Or(q.GetKey(), q.GetPrefix()), q.GetAll(), now))}
	ranking.Rate = new(t.totalRate(&t.ruled, now))
	ranking.UnruledRate = new(t.totalRate(&t.unruled, now))
	ranking.TotalsRate, ranking.ServedRate = t.servedRates(now)

	ruledSpan := t.ruled.seconds(now).span()
	unruledSpan := t.unruled.seconds(now).span() // they are only counted while someone looks
	for key, e := range t.tracked {
		if !Matches(q, key) || (e.unruled && !q.GetAll()) {
			continue
		}
		span := ruledSpan
		if e.unruled {
			span = unruledSpan
		}
		if k := e.describe(span, now); k.GetRate() > 0 {
			ranking.Keys = append(ranking.Keys, k)
		}
	}
	SortKeys(ranking.Keys)
	ranking.Keys = ranking.Keys[:min(len(ranking.Keys), Limit(q))]

	senders := listedSenders
	if q.GetKey() != "" {
		senders = top.MaxSenders
	}
	for _, k := range ranking.Keys {
		by := t.tracked[k.GetKey()].by
		k.Instances = new(by.instances())
		k.Senders = t.senders.busiest(by, k.GetRate(), senders)
	}
	return ranking
}

// Rate returns the uses a second of all keys with a rule.
func (t *Table) Rate(now time.Duration) float64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.totalRate(&t.ruled, now)
}

func (t *Table) totalRate(s *series, now time.Duration) float64 {
	seconds := s.seconds(now)
	rate, _ := seconds.rate(seconds.span(), 10*float64(max(1, t.Step())))
	return rate
}

// servedRates returns the instances' uses and those served from memory, over the same seconds.
func (t *Table) servedRates(now time.Duration) (uses, served *float64) {
	totals := t.totals.seconds(now)
	usesRate, taken := totals.rate(totals.span(), 10)
	servedRate, _ := t.served.seconds(now).rate(taken, math.Inf(1))
	return &usesRate, &servedRate
}

func (e *entry) describe(span int, now time.Duration) *proto.RankedKey {
	seconds := e.uses.seconds(now)
	rate, taken := seconds.rate(span, 10*float64(max(1, e.step)))
	k := &proto.RankedKey{
		Key:  &e.key,
		Rate: &rate,
		Hot:  new(!e.unruled && e.usedAt > 0 && now-e.usedAt < 2*TickEvery),
		// A sum of n samples is within a tenth, 19 times in 20, from n = 400 on.
		Estimated: new(e.step > 1 && rate*float64(taken) < 400*float64(e.step)),
	}
	for _, uses := range slices.Backward(seconds[:]) {
		k.Trend = append(k.Trend, float32(uses))
	}
	return k
}

// Limit returns how many keys q is to be given.
func Limit(q *proto.RankQuery) int { return min(max(int(q.GetLimit()), 1), top.MaxKeys) }

// Matches says whether q asks for key.
func Matches(q *proto.RankQuery, key string) bool {
	return strings.HasPrefix(key, q.GetPrefix()) && (q.GetKey() == "" || key == q.GetKey())
}

// SortKeys puts the busiest first.
func SortKeys(keys []*proto.RankedKey) {
	slices.SortFunc(keys, func(a, b *proto.RankedKey) int {
		return cmp.Or(cmp.Compare(b.GetRate(), a.GetRate()), cmp.Compare(a.GetKey(), b.GetKey()))
	})
}
