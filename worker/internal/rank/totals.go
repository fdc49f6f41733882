package rank

import (
	"time"

	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

// maxTotal keeps a faulty client's counts from overflowing a series.
const maxTotal = 1 << 40

// totals has a series for each count of proto.Totals.
type totals struct{ uses, served, unruled, proxied, writes, bytes series }

// AddTotals counts what an instance says of all its uses.
func (t *Table) AddTotals(sent *proto.Totals, now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	add := func(s *series, count uint64) { s.spread(float64(min(count, maxTotal)), now) }
	add(&t.totals.uses, sent.GetUses())
	add(&t.totals.served, sent.GetServed())
	add(&t.totals.unruled, sent.GetUnruled())
	add(&t.totals.proxied, sent.GetProxied())
	add(&t.totals.writes, sent.GetWrites())
	add(&t.totals.bytes, sent.GetBytes())
}

func (t *totals) trends(now time.Duration) *proto.TotalTrends {
	trend := func(s *series) []float32 { return s.trend(always, now).Proto() }
	return &proto.TotalTrends{
		Uses:    trend(&t.uses),
		Served:  trend(&t.served),
		Unruled: trend(&t.unruled),
		Proxied: trend(&t.proxied),
		Writes:  trend(&t.writes),
		Bytes:   trend(&t.bytes),
	}
}

// TotalRate returns the uses a second of all keys, with a rule or without.
func (t *Table) TotalRate(now time.Duration) float64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.rate(now) + top.RateOf(t.totals.unruled.trend(always, now), 1)
}
