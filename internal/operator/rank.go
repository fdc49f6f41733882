package operator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

// rankTimeout is how long a list waits for one worker.
const rankTimeout = 1500 * time.Millisecond

// A Ranker asks an app's workers for their busiest keys, again and again. It belongs to one goroutine.
type Ranker struct {
	registry *registry.Registry
	options  link.Options
	listings []registry.Listing // as last read
	conns    map[registry.Listing]*link.Conn
}

// NewRanker returns a Ranker without connections.
func NewRanker(r *registry.Registry, o link.Options) *Ranker {
	return &Ranker{registry: r, options: o, conns: map[registry.Listing]*link.Conn{}}
}

// Rank returns the list as it is now. It fails only if it has never found the workers in etcd.
func (r *Ranker) Rank(ctx context.Context, q top.Query) (top.List, error) {
	if err := r.readListings(ctx); err != nil {
		return top.List{}, err
	}

	ctx, cancel := context.WithTimeout(ctx, rankTimeout)
	defer cancel()
	answers := make([]answer, len(r.listings))
	var asking sync.WaitGroup
	for i, listing := range r.listings {
		conn := r.conns[listing]
		asking.Go(func() { answers[i] = r.ask(ctx, listing, conn, q) })
	}
	asking.Wait()

	var rankings []*proto.Ranking
	var missing []top.Missing
	old := maps.Clone(r.conns)
	clear(r.conns)
	for i, a := range answers {
		listing := r.listings[i]
		delete(old, listing)
		if a.err != nil {
			missing = append(missing, top.Missing{Worker: listing.Address, Reason: a.err.Error()})
			continue
		}
		r.conns[listing] = a.conn
		rankings = append(rankings, a.ranking)
	}
	for _, conn := range old {
		conn.Close()
	}
	return top.Join(q, rankings, missing), nil
}

// Workers returns how many the last list should have had.
func (r *Ranker) Workers() int { return len(r.listings) }

// readListings goes on with the last list if etcd is slow or away.
func (r *Ranker) readListings(ctx context.Context) error {
	if r.listings != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, rankTimeout/3)
		defer cancel()
	}
	listings, err := r.registry.Listings(ctx, r.options.App)
	if err == nil {
		r.listings = listings
	}
	if r.listings == nil {
		return err
	}
	return nil
}

// An answer has a ranking and the connection that it came through, or else an error.
type answer struct {
	conn    *link.Conn
	ranking *proto.Ranking
	err     error
}

// ask connects first, unless conn is a working connection. With an error, it leaves none open.
func (r *Ranker) ask(ctx context.Context, listing registry.Listing, conn *link.Conn, q top.Query) answer {
	if conn != nil && conn.Err() != nil {
		conn.Close()
		conn = nil
	}
	if conn == nil {
		var err error
		if conn, err = link.DialListed(ctx, listing, r.options); err != nil {
			return answer{err: cmp.Or(errors.Unwrap(err), err)} // without the address, which the list has
		}
	}

	ranking, err := conn.Rank(ctx, q.Proto())
	if err != nil {
		conn.Close()
	}
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("no answer within %v", rankTimeout)
	}
	return answer{conn: conn, ranking: ranking, err: err}
}

// Close ends the connections.
func (r *Ranker) Close() {
	for _, conn := range r.conns {
		conn.Close()
	}
}
