package instance

import (
	"slices"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/proto"
)

// totals is the counts of proto.Totals, since the instance started.
type totals struct{ uses, served, unruled, proxied, writes, bytes int64 }

func (in *Instance) totals() totals {
	c := in.counts
	limited := in.limits.totals()
	requests := int64(limited.Admitted + limited.Refused + limited.Shadowed)
	return totals{
		uses:    c.hotUses.Value() + in.tally.coldUses() + requests,
		served:  c.cacheHits.Value(),
		unruled: c.unruledUses.Value(),
		proxied: c.proxied.Value(),
		writes:  c.writes.Value(),
		bytes:   c.bytes.Value(),
	}
}

// since returns what has been added to earlier, without the zeros.
func (t totals) since(earlier totals) *proto.Totals {
	added := func(now, before int64) *uint64 {
		if now == before {
			return nil
		}
		return new(uint64(now - before))
	}
	return &proto.Totals{
		Uses:    added(t.uses, earlier.uses),
		Served:  added(t.served, earlier.served),
		Unruled: added(t.unruled, earlier.unruled),
		Proxied: added(t.proxied, earlier.proxied),
		Writes:  added(t.writes, earlier.writes),
		Bytes:   added(t.bytes, earlier.bytes),
	}
}

// queueTotals gives any one worker what has been counted since the last call.
func (s *usageSender) queueTotals(routes *link.Routes) {
	last := s.totals
	s.totals = s.in.totals()
	dropped := s.in.counts.droppedUses.Value()
	s.lost = s.lost || dropped > s.dropped
	s.dropped = dropped
	if s.totals == last && !s.lost {
		return
	}

	e := proto.NewEnvelope(proto.Type_EMPTY, "")
	e.Totals = s.totals.since(last)
	e.Totals.UsesLost = new(s.lost)
	frame, _ := proto.Encode(e) // numbers cannot hold the delimiter

	// An older worker that ranks reads only some of the counts, so it is the second choice.
	for _, takes := range []func(*link.Conn) bool{(*link.Conn).KnowsPatterns, (*link.Conn).Ranks} {
		queued := func(conn *link.Conn) bool { return takes(conn) && conn.Queue(frame) == nil }
		if slices.ContainsFunc(routes.Up, queued) {
			s.lost = false
			return
		}
	}
}
