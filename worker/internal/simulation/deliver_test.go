package simulation

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

const (
	maxAttempts   = 8
	reconnectWait = 2 * time.Second
	connectTime   = time.Second
)

// routes is link.Routes.
type routes struct {
	shards    []*connection
	dueBy     []time.Time
	leaving   int
	changes   int
	waitUntil time.Time
}

// An attempt is one call of Pool.send.
type attempt struct {
	*drop
	sender   *instance
	changes  int // of the routes, when it began
	accepted []*connection
	awaited  int
	copied   bool // it has gone to the other workers too
}

func (in *instance) publishRoutes() {
	r := routes{changes: in.routes.changes + 1, waitUntil: time.Now().Add(reconnectWait)}
	for _, l := range in.tracker.Serving() {
		p := in.peer(l.Address)
		r.shards = append(r.shards, p.up())
		var dueBy time.Time
		if p.up() == nil {
			dueBy = p.listedAt.Add(connectTime)
		}
		r.dueBy = append(r.dueBy, dueBy)
		if in.tracker.Leaving(l.Address) {
			r.leaving++
		}
	}
	if slices.Equal(r.shards, in.routes.shards) && slices.Equal(r.dueBy, in.routes.dueBy) && r.leaving == in.routes.leaving {
		return
	}

	if time.Now().Before(in.routes.waitUntil) {
		for _, d := range in.waiting {
			in.s.after(0, func() { in.deliver(d) })
		}
	}
	in.waiting = nil
	in.routes = r
}

// connectionFor is Routes.For.
func (r routes) connectionFor(k *key) *connection {
	up := slices.DeleteFunc(slices.Clone(r.shards), func(c *connection) bool { return c == nil })
	if len(up) == 0 {
		return nil
	}
	n := len(r.shards)
	if owner := r.shards[proto.Shard(k.name, n)]; owner != nil {
		return owner
	}
	return up[proto.Shard(k.name, n*len(up))/n]
}

// deliver is Pool.Deliver.
func (in *instance) deliver(d *drop) {
	r := in.routes
	if n := len(r.shards); n > 0 && time.Now().Before(r.dueBy[proto.Shard(d.key.name, n)]) {
		in.s.after(maxDelay, func() { in.deliver(d) })
		return
	}

	d.attempts++
	a := &attempt{drop: d, sender: in, changes: r.changes}
	if first := r.connectionFor(d.key); first != nil {
		a.send(first)
	} else {
		a.fail()
	}
}

func (a *attempt) send(c *connection) {
	a.awaited++
	c.ping(a)
}

func (a *attempt) onAnswer(c *connection, accepted bool) {
	a.awaited--
	if !a.confirmed.IsZero() {
		return
	}
	if accepted {
		a.accepted = append(a.accepted, c)
	}

	var addresses []string
	for _, c := range a.accepted {
		if !c.closed {
			addresses = append(addresses, c.peer.address)
		}
	}
	in := a.sender
	if in.tracker.Confirms(a.key.name, addresses, in.follower.following) {
		in.s.confirmed(a.drop, a.accepted)
		return
	}

	if accepted && !a.copied {
		a.copied = true
		for _, p := range in.peers {
			if other := p.up(); other != nil && other != c {
				a.send(other)
			}
		}
	}
	if a.awaited == 0 {
		a.fail()
	}
}

// fail keeps the drop for when the routes change. If they do not, the caller gets an error.
func (a *attempt) fail() {
	in := a.sender
	switch {
	case a.attempts == maxAttempts:
	case a.changes != in.routes.changes:
		in.s.after(0, func() { in.deliver(a.drop) })
	default:
		in.waiting = append(in.waiting, a.drop)
	}
}
