package link

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A Drop is an invalidation or a removal.
type Drop struct {
	Key string
	// Invalidate drops the key's values and leaves the key hot. JD's workers ignore the flag, and cool the key.
	Invalidate bool
	// HotFor is how long the key stays hot, if the sender knows. It tells a worker that has only just
	// taken the key over that the key is hot, so that the worker does not cool the key in Java clients.
	HotFor time.Duration
	// Copy marks an extra copy of a removal. The original goes to the worker that counts the key.
	Copy bool
	// Pattern is not zero if Key is a pattern, whose keys are all invalidated. It tells the copies of one drop from another drop.
	Pattern int64
}

// PatternDrop returns an invalidation of all keys that match a pattern.
func PatternDrop(pattern *rules.Pattern) Drop {
	return Drop{Key: pattern.String(), Invalidate: true, Pattern: 1 + rand.Int64N(math.MaxInt64)}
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
		Pattern:    d.Pattern,
	})
	return batch.Take()
}

// maxAttempts bounds how often one drop is sent.
const maxAttempts = 8

// ErrUnconfirmed means that a drop has been pushed, but by too few workers to be sure to reach every instance.
var ErrUnconfirmed = errors.New("too few workers could confirm it; " +
	"try again once the missing worker is back or unlisted, and run three workers to outlast the loss of one")

// Deliver sends d to the workers, and returns nil once d is guaranteed to take effect on every instance.
// If the connected workers cannot confirm d, it waits a while for others to connect: see startWait.
func (p *Pool) Deliver(ctx context.Context, d Drop) error {
	for attempt := 1; ; attempt++ {
		routes, err := p.attempt(ctx, d)
		isFinal := err == nil || errors.Is(err, ErrBacklog) || errors.Is(err, ErrOlderWorker)
		if isFinal || ctx.Err() != nil || attempt == maxAttempts {
			return err
		}
		if !p.awaitChange(ctx, routes) {
			return errors.Join(err, p.Routes().Err, ctx.Err())
		}
	}
}

// attempt sends d once, and returns the routes that it took.
func (p *Pool) attempt(ctx context.Context, d Drop) (*Routes, error) {
	if d.Pattern != 0 {
		routes := p.awaitWorkers(ctx)
		return routes, p.sendPattern(ctx, routes, d)
	}
	key := proto.EscapeKey(d.Key)
	routes := p.awaitRoutes(ctx, func(r *Routes) time.Duration { return r.ownerWait(key) })
	return routes, p.send(ctx, routes, key, d)
}

// send sends d to the worker that counts its key. If that does not confirm d, it also sends
// d to all the other workers, and waits for them. A removal goes to the others in any case.
func (p *Pool) send(ctx context.Context, routes *Routes, key string, d Drop) error {
	first := routes.For(key)
	if first == nil {
		return errors.Join(ErrNoWorker, ctx.Err())
	}
	if err := first.Deliver(ctx, d.Frame(p.config.App)); err != nil {
		return fmt.Errorf("worker %s: %w", first.socket.RemoteAddr(), err)
	}

	d.Copy = !d.Invalidate
	others := slices.DeleteFunc(slices.Clone(routes.all), func(conn *Conn) bool { return conn == first })
	if !p.confirms(d, []*Conn{first}) {
		return p.deliverCopies(ctx, d, first, others)
	}
	// A former owner of the removed key would otherwise go on telling late joiners that the key is hot.
	if !d.Invalidate {
		frame := d.Frame(p.config.App)
		for _, conn := range others {
			_ = conn.Send(frame) // a worker that is down has forgotten the key
		}
	}
	return nil
}

// deliverCopies sends a drop that first has accepted to the other workers, and returns once the drop is confirmed.
func (p *Pool) deliverCopies(ctx context.Context, d Drop, first *Conn, others []*Conn) error {
	frame := d.Frame(p.config.App)
	waiting, stopWaiting := context.WithCancel(ctx)
	defer stopWaiting()
	answers := make(chan *Conn, len(others)) // nil for each that fails
	for _, conn := range others {
		go func() {
			if conn.Deliver(waiting, frame) != nil {
				conn = nil
			}
			answers <- conn
		}()
	}

	accepted := []*Conn{first}
	for range others {
		if conn := <-answers; conn != nil {
			accepted = append(accepted, conn)
		}
		if p.confirms(d, accepted) {
			return nil
		}
	}
	return errors.Join(ErrUnconfirmed, ctx.Err())
}

// confirms says whether d is confirmed, given the connections that have accepted it.
func (p *Pool) confirms(d Drop, accepted []*Conn) bool {
	followsEtcd := p.followsEtcd()
	p.mu.Lock()
	defer p.mu.Unlock()
	var addresses []string
	for address, w := range p.peers {
		if slices.Contains(accepted, w.conn) {
			addresses = append(addresses, address)
		}
	}
	if d.Pattern != 0 {
		return p.tracker.ConfirmsAnyKey(addresses, followsEtcd)
	}
	return p.tracker.Confirms(proto.EscapeKey(d.Key), addresses, followsEtcd)
}

// awaitRoutes returns the routes, once waitFor says that they are worth no more waiting.
func (p *Pool) awaitRoutes(ctx context.Context, waitFor func(*Routes) time.Duration) *Routes {
	for {
		routes := p.Routes()
		wait := waitFor(routes)
		if wait <= 0 {
			return routes
		}
		select {
		case <-routes.changed:
		case <-time.After(wait):
		case <-ctx.Done():
			return routes
		}
	}
}

// awaitChange waits until the pool's connections differ from routes, and says whether they do.
// It times out at routes.waitUntil, or after reconnectWait if a connection has only just failed.
func (p *Pool) awaitChange(ctx context.Context, routes *Routes) (changed bool) {
	deadline := routes.waitUntil
	if slices.ContainsFunc(routes.shards, func(conn *Conn) bool { return conn != nil && conn.Err() != nil }) {
		deadline = time.Now().Add(reconnectWait) // the pool has not yet noticed this failure, and will reconnect
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()

	select {
	case <-routes.changed:
	case <-p.ctx.Done():
	case <-ctx.Done():
	}
	return p.Routes().changed != routes.changed && !p.isClosed()
}
