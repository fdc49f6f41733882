package link

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

// ErrOlderWorker means that a worker cannot drop values by pattern.
var ErrOlderWorker = errors.New("it is JD's or of an older release, and cannot invalidate by pattern; " +
	"upgrade it, or invalidate each key")

// KnowsPatterns says whether the worker has announced that it takes drops by pattern, and all of proto.Totals.
func (c *Conn) KnowsPatterns() bool { return c.knowsPatterns.Load() }

// sendPattern sends a drop by pattern to every worker, and waits for them all. Two would be enough for
// today's clients. But older clients must be told each key, and only a key's own worker knows that it is hot.
func (p *Pool) sendPattern(ctx context.Context, routes *Routes, d Drop) error {
	if len(routes.all) == 0 {
		return errors.Join(ErrNoWorker, ctx.Err())
	}

	frame := d.Frame(p.config.App)
	failures := make([]error, len(routes.all))
	var sending sync.WaitGroup
	for i, conn := range routes.all {
		sending.Go(func() {
			err := ErrOlderWorker
			if conn.KnowsPatterns() {
				err = conn.Deliver(ctx, frame)
			}
			if err != nil {
				failures[i] = fmt.Errorf("worker %s: %w", conn.socket.RemoteAddr(), err)
			}
		})
	}
	sending.Wait()

	var accepted []*Conn
	for i, conn := range routes.all {
		if failures[i] == nil {
			accepted = append(accepted, conn)
		}
	}
	failure := errors.Join(failures...)
	switch {
	case errors.Is(failure, ErrOlderWorker):
		return failure
	case p.confirms(d, accepted):
		return nil
	default:
		return errors.Join(ErrUnconfirmed, failure)
	}
}

// awaitWorkers returns the routes, once each listed worker is connected or its connectTime has passed.
func (p *Pool) awaitWorkers(ctx context.Context) *Routes {
	return p.awaitRoutes(ctx, func(r *Routes) time.Duration {
		if len(r.dueBy) == 0 {
			return 0
		}
		return time.Until(slices.MaxFunc(r.dueBy, time.Time.Compare))
	})
}
