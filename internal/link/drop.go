package link

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// A Drop is an invalidation or a removal.
type Drop struct {
	Key string
	// Invalidate drops only the key's values. JD's workers do not know the difference, and cool it either way.
	Invalidate bool
	// HotFor is how long the key stays hot, if the sender knows. With it, a worker that has only
	// just taken the key over does not cool it in Java clients.
	HotFor time.Duration
	// Copy marks a removal that also goes to the key's own worker.
	Copy bool
}

// Frame returns d as a report of app, or nil if its key is too long.
func (d Drop) Frame(app string) []byte {
	batch := proto.NewBatch(proto.Type_REPORT, app)
	batch.Add(&proto.Record{
		Key:        []byte(proto.EscapeKey(d.Key)),
		App:        []byte(app),
		Time:       time.Now().UnixMilli(),
		Count:      1,
		Remove:     true,
		Invalidate: d.Invalidate,
		TTL:        max(0, d.HotFor.Milliseconds()),
		Copy:       d.Copy,
	})
	return batch.Take()
}

// maxAttempts bounds how often one drop is sent.
const maxAttempts = 8

// Deliver hands d to its key's worker, and returns nil once every instance is
// sure to act on it. If that worker fails or is replaced meanwhile, it tries the
// next. If there is none, it waits a while for one: see startWait.
func (p *Pool) Deliver(ctx context.Context, d Drop) error {
	frame := d.Frame(p.config.App)
	key := proto.EscapeKey(d.Key)
	var failure error
	for attempts := 0; attempts < maxAttempts; {
		routes := p.awaitOwner(ctx, key)
		if conn := routes.For(key); conn != nil {
			attempts++
			failure = conn.Deliver(ctx, frame)
			if failure == nil {
				p.sendCopies(d, conn)
				return nil
			}
			// With everything as settled as it will get, another try would only give the same answer.
			unchanged := p.Routes() == routes && routes.Settled && routes.hasServing()
			hopeless := errors.Is(failure, ErrBacklog) || (errors.Is(failure, errUnconfirmed) && unchanged)
			if hopeless || ctx.Err() != nil {
				return failure
			}
		} else {
			failure = errors.Join(ErrNoWorker, routes.Err)
		}

		if !p.awaitOtherRoutes(ctx, routes) {
			return errors.Join(failure, ctx.Err())
		}
	}
	return failure
}

// awaitOwner returns the routes, once key's own worker has had its time to connect.
func (p *Pool) awaitOwner(ctx context.Context, key string) *Routes {
	for {
		routes := p.Routes()
		wait := routes.ownerWait(key)
		if wait <= 0 {
			return routes
		}
		select {
		case <-routes.replaced:
		case <-time.After(wait):
		case <-ctx.Done():
			return routes
		}
	}
}

// awaitOtherRoutes waits until routes have been replaced, for as long as there is reason to hope.
func (p *Pool) awaitOtherRoutes(ctx context.Context, routes *Routes) (replaced bool) {
	deadline := routes.waitUntil
	if slices.ContainsFunc(routes.Up, func(conn *Conn) bool { return conn.Err() != nil }) {
		deadline = time.Now().Add(reconnectWait) // the pool is about to notice
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()

	select {
	case <-routes.replaced:
	case <-p.ctx.Done():
	case <-ctx.Done():
	}
	return p.Routes() != routes && !p.isClosed()
}

// sendCopies tells the other workers of a removal. One that once had the key
// would go on telling late joiners that it is hot.
func (p *Pool) sendCopies(d Drop, owner *Conn) {
	if d.Invalidate {
		return
	}
	d.Copy = true
	frame := d.Frame(p.config.App)
	for _, conn := range p.Routes().all {
		if conn != owner {
			_ = conn.Send(frame) // one that is down has forgotten the key
		}
	}
}
