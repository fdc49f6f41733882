package proxy

import (
	"context"
	"errors"
	"fmt"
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

	// A connection to Redis is late if it takes this much longer than it should.
	lateBy = 100 * time.Millisecond
	// lateAtLatest is less than the wait before a lost request to connect is sent again.
	lateAtLatest = 900 * time.Millisecond
	// checkClientEvery is how often the client is looked at meanwhile.
	checkClientEvery = 20 * time.Millisecond
)

// A connection is a client's own to Redis, or the reason why it has none.
type connection struct {
	node *node
	conn net.Conn
	err  error
}

// connectFor connects to target, or to the entry if that is nil, unless the client gives up first.
//
// A client's own connect would have failed while Redis was out of reach, and it would have sent nothing.
// Here it has sent its commands, and may since have closed and tried again. Those commands must not run
// late. But a client may also send and close at once, so a connection that is not late carries them.
func (p *Proxy) connectFor(client *socket.Conn, target *node) connection {
	ctx, cancel := context.WithCancel(p.uncut)
	defer cancel()
	late := time.Now().Add(p.patience(target))
	done := make(chan connection, 1)
	go func() { done <- p.connect(ctx, target) }()

	check := time.NewTimer(time.Until(late))
	defer check.Stop()
	for {
		select {
		case c := <-done:
			if c.err != nil || time.Now().Before(late) {
				return c
			}
			if err := client.ReadAhead(); err != nil {
				return c.abandon(err)
			}
			return c
		case <-check.C:
			if err := client.ReadAhead(); err != nil {
				cancel()
				return (<-done).abandon(err)
			}
			check.Reset(checkClientEvery)
		}
	}
}

func (c connection) abandon(why error) connection {
	if c.conn != nil {
		_ = c.conn.Close()
	}
	return connection{err: fmt.Errorf("connecting is slow, and the client has given up or may have: %w", why)}
}

// patience returns how long connecting may take before it is late.
func (p *Proxy) patience(target *node) time.Duration {
	var best time.Duration
	for _, n := range []*node{target, p.currentEntry()} {
		if n != nil {
			best = max(best, n.tracker.BestDial())
		}
	}
	return min(2*best+lateBy, lateAtLatest)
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

	conn, err := n.tracker.Dial(dialling)
	if err == nil {
		p.follow(n)
	}
	return connection{node: n, conn: conn, err: err}
}

func awaitClosed(ctx context.Context, signal <-chan struct{}, timeout time.Duration) {
	select {
	case <-signal:
	case <-ctx.Done():
	case <-time.After(timeout):
	}
}
