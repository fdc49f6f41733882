package top

import (
	"math"

	"github.com/hotkey/hotkey/proto"
)

// totalTrends adds up the workers' proto.TotalTrends.
type totalTrends struct{ uses, served, unruled, proxied, writes, bytes Trend }

func (t *totalTrends) add(sent *proto.TotalTrends) {
	t.uses = t.uses.plus(TrendOf(sent.GetUses()))
	t.served = t.served.plus(TrendOf(sent.GetServed()))
	t.unruled = t.unruled.plus(TrendOf(sent.GetUnruled()))
	t.proxied = t.proxied.plus(TrendOf(sent.GetProxied()))
	t.writes = t.writes.plus(TrendOf(sent.GetWrites()))
	t.bytes = t.bytes.plus(TrendOf(sent.GetBytes()))
}

// total returns all the app's traffic. The workers count the keys with a rule
// from every client's reports, and are told the rest by today's Go clients and proxies.
func (a *appSum) total() Total {
	t := &a.totals
	total := Total{
		UsesPerSecond: round(a.rate(false)+RateOf(t.unruled, 1), 1),
		Trend:         a.ruled.plus(t.unruled).padded(),
	}

	// A part and its whole must be means of the same seconds.
	told := t.uses.plus(t.unruled)
	seconds := len(told.Last(told.Span()).Steady(1))
	if uses := told.Last(seconds).Mean(); uses > 0 {
		total.ServedFromMemory = new(round(min(1, t.served.Last(seconds).Mean()/uses), 4))
	}
	if told.Mean() > 0 {
		total.ServedTrend = t.served.padded()
	}
	if t.proxied.Mean() > 0 {
		total.WritesPerSecond = new(round(min(total.UsesPerSecond, t.writes.Last(seconds).Mean()), 1))
		total.WritesTrend = t.writes.padded()
	}
	if t.bytes.Mean() > 0 {
		total.BytesPerSecond = new(math.Round(RateOf(t.bytes, 1)))
		total.BytesTrend = t.bytes.padded()
	}
	return total
}
