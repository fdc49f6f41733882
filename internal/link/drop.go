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
	// Copy marks a removal that also goes to the worker which counts the key.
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

// ErrUnconfirmed means that a drop has been pushed, but by too few workers to be sure to reach every instance.
var ErrUnconfirmed = errors.New("too few workers have confirmed it; try again in a few seconds")

// Deliver hands d to the workers, and returns nil once every instance is sure to act on it.
// If the workers that are connected cannot confirm that, it waits a while for others: see startWait.
func (p *Pool) Deliver(ctx context.Context, d Drop) error {
	key := proto.EscapeKey(d.Key)
	for attempt := 1; ; attempt++ {
		routes := p.awaitOwner(ctx, key)
		err := p.send(ctx, routes, key, d)
		if err == nil || errors.Is(err, ErrBacklog) || ctx.Err() != nil || attempt == maxAttempts {
			return err
		}
		if !p.awaitChange(ctx, routes) {
			return errors.Join(err, p.Routes().Err, ctx.Err())
		}
	}
}

// send hands d to the worker that counts its key and, unless that confirms it, to all the others.
func (p *Pool) send(ctx context.Context, routes *Routes, key string, d Drop) error {
	first := routes.For(key)
	if first == nil {
		return errors.Join(ErrNoWorker, ctx.Err())
	}
	if err := first.Deliver(ctx, d.Frame(p.config.App)); err != nil {
		return err
	}

	d.Copy = !d.Invalidate
	others := slices.DeleteFunc(slices.Clone(routes.all), func(conn *Conn) bool { return conn == first })
	if !p.confirms(key, []*Conn{first}) {
		return p.deliverCopies(ctx, key, d.Frame(p.config.App), first, others)
	}
	// A worker that once had a removed key would go on telling late joiners that it is hot.
	if !d.Invalidate {
		frame := d.Frame(p.config.App)
		for _, conn := range others {
			_ = conn.Send(frame) // one that is down has forgotten the key
		}
	}
	return nil
}

// deliverCopies hands a drop that first has accepted to the others, and returns as soon as it is confirmed.
func (p *Pool) deliverCopies(ctx context.Context, key string, frame []byte, first *Conn, others []*Conn) error {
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
		if p.confirms(key, accepted) {
			return nil
		}
	}
	return errors.Join(ErrUnconfirmed, ctx.Err())
}

// confirms says whether it is enough that these connections have accepted a drop of key.
func (p *Pool) confirms(key string, accepted []*Conn) bool {
	_, etcdErr := p.config.Follower.Stale()
	p.mu.Lock()
	defer p.mu.Unlock()
	var addresses []string
	for address, w := range p.peers {
		if slices.Contains(accepted, w.conn) {
			addresses = append(addresses, address)
		}
	}
	return p.tracker.Confirms(key, addresses, etcdErr == nil)
}

// awaitOwner returns the routes, once key's owner has had its time to connect.
func (p *Pool) awaitOwner(ctx context.Context, key string) *Routes {
	for {
		routes := p.Routes()
		wait := routes.ownerWait(key)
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

// awaitChange waits until the pool has other connections than routes, for as long as there is reason to hope.
func (p *Pool) awaitChange(ctx context.Context, routes *Routes) (changed bool) {
	deadline := routes.waitUntil
	if slices.ContainsFunc(routes.shards, func(conn *Conn) bool { return conn != nil && conn.Err() != nil }) {
		deadline = time.Now().Add(reconnectWait) // the pool is about to notice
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
