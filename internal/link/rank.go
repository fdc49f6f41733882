package link

import (
	"context"
	"errors"

	"github.com/hotkey/hotkey/proto"
)

var errCannotRank = errors.New("it cannot rank keys; it is JD's, or of an older release")

// Ranks says whether the worker takes usage and rank queries.
func (c *Conn) Ranks() bool { return c.ranks.Load() }

// WantsAllKeys says whether the worker asks for the usage of keys without a rule, because someone is viewing them.
func (c *Conn) WantsAllKeys() bool { return c.wantsAllKeys.Load() }

// TrafficRows returns the size of the sample of the traffic that the worker asks for. It is zero while nobody is looking.
func (c *Conn) TrafficRows() int { return int(c.trafficRows.Load()) }

// TrafficRows returns the most that any worker asks for.
func (r *Routes) TrafficRows() (rows int) {
	for _, conn := range r.Up {
		rows = max(rows, conn.TrafficRows())
	}
	return rows
}

// Rank asks the worker for its busiest keys. Only one call may be under way. After an error,
// close the connection, as a late answer would be taken for that of the next query.
func (c *Conn) Rank(ctx context.Context, q *proto.RankQuery) (*proto.Ranking, error) {
	if !c.Ranks() {
		return nil, errCannotRank
	}
	e := proto.NewEnvelope(proto.Type_EMPTY, "")
	e.RankQuery = q
	frame, err := proto.Encode(e)
	if err != nil {
		return nil, err
	}
	if err := c.Send(frame); err != nil {
		return nil, err
	}
	select {
	case ranking := <-c.rankings:
		return ranking, nil
	case <-c.Done():
		return nil, c.Err()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
