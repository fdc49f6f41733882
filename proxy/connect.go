package proxy

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/socket"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

const (
	// otherNodesTried is how many more of a cluster's nodes a client is offered when the entry is down.
	otherNodesTried = 3
	// tryNextAfter is how long one of those may take to connect.
	tryNextAfter = time.Second

	// Taking this long to reach a host is an outage. A lost request to connect is sent again after 1 s.
	outageAfter = 900 * time.Millisecond
)

// A connection is a client's own to Redis, or the reason why it has none.
type connection struct {
	node    *node
	conn    net.Conn
	reached time.Time // when Redis's host answered
	err     error
}

// connectFor connects to target, or to the entry if that is nil, unless the client gives up first.
//
// While Redis is out of reach, a client's own attempt to connect would fail, and it would send nothing.
// Here it has sent its commands already, and they must not run late. So in an
// outage, even those of a client that sent and closed at once are discarded.
func (p *Proxy) connectFor(client *socket.Conn, target *node) connection {
	ctx, cancel := context.WithCancel(p.dialling)
	defer cancel()
	began := time.Now()
	done := make(chan connection, 1)
	go func() { done <- p.connect(ctx, target) }()

	waiter := socket.Waiter{Client: client}
	checks := time.NewTicker(socket.CheckEvery)
	defer checks.Stop()
	for {
		select {
		case <-checks.C:
			if waiter.GaveUp() {
				cancel()
				return (<-done).abandon()
			}
		case c := <-done:
			if c.err != nil || time.Since(began) < socket.CheckEvery {
				return c
			}
			outage := c.reached.Sub(began) > outageAfter
			if waiter.GaveUp() || (outage && waiter.Ended()) {
				return c.abandon()
			}
			return c
		}
	}
}

func (c connection) abandon() connection {
	if c.conn != nil {
		_ = c.conn.Close()
	}
	return connection{err: errors.New("connecting took too long for the client, so its commands are discarded")}
}

func (p *Proxy) connect(ctx context.Context, target *node) connection {
	if target != nil {
		return p.dial(ctx, target, upstream.DialTimeout)
	}

	awaitClosed(ctx, p.hasEntry, upstream.DialTimeout)
	entry := p.currentEntry()
	if entry == nil {
		return connection{err: errors.New("no sentinel has named the master yet")}
	}
	if len(p.seeds) > 0 || p.nodeCount.Load() > 0 {
		if c := p.connectToAnyNode(ctx, entry); c.conn != nil {
			return c
		}
	}
	return p.dial(ctx, entry, upstream.DialTimeout)
}

// connectToAnyNode is for a client of Config.Listen. Any node can show it a cluster, so it need not depend on the entry.
func (p *Proxy) connectToAnyNode(ctx context.Context, entry *node) connection {
	if !entry.tracker.TimedOut() {
		if c := p.dial(ctx, entry, tryNextAfter); c.err == nil {
			return c
		}
	}

	awaitClosed(ctx, p.hasNodes, listingTimeout)
	p.mu.Lock()
	others := slices.Collect(maps.Values(p.nodes))
	p.mu.Unlock()
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })

	for _, n := range others[:min(len(others), otherNodesTried)] {
		if c := p.dial(ctx, n, tryNextAfter); c.err == nil {
			return c
		}
	}
	return connection{}
}

func (p *Proxy) dial(ctx context.Context, n *node, timeout time.Duration) connection {
	dialling, cancel := context.WithTimeout(n.alive, timeout)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()

	conn, reached, err := n.server.Dial(dialling)
	if err == nil {
		p.follow(n)
	}
	return connection{node: n, conn: conn, reached: reached, err: err}
}

func awaitClosed(ctx context.Context, signal <-chan struct{}, timeout time.Duration) {
	select {
	case <-signal:
	case <-ctx.Done():
	case <-time.After(timeout):
	}
}
