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
	// otherNodesTried is how many other nodes of a cluster are tried for a client when Proxy.entry is down.
	otherNodesTried = 3
	// tryNextAfter is the timeout for connecting to a node when there are others to try.
	tryNextAfter = time.Second

	// checkClientEvery is how often a client is polled for a disconnect while its connection to Redis is being made.
	checkClientEvery = 10 * time.Millisecond
	// A client that closes at least this long after its first command is taken to have timed out.
	gaveUpAfter = 25 * time.Millisecond
	// A connect that takes this long counts as an outage. TCP retransmits a lost SYN after 1 s.
	outageAfter = 900 * time.Millisecond
)

// A connection is one client's connection to Redis, or the error from dialling it.
type connection struct {
	node *node
	conn net.Conn
	err  error
}

// connectFor connects to target, or to p.entry if target is nil, unless the client times out first.
//
// Without the proxy, a client could not connect to an unreachable Redis, and would send nothing. Here it has sent its
// commands already, and they must not run after it has timed out and retried. But a client may also send and close at
// once, wanting no reply. Such a client's commands are discarded only if connecting takes longer than outageAfter.
func (p *Proxy) connectFor(client *socket.Conn, target *node) connection {
	ctx, cancel := context.WithCancel(p.dialling)
	defer cancel()
	began := time.Now()
	done := make(chan connection, 1)
	go func() { done <- p.connect(ctx, target) }()

	w := waiter{client: client}
	checks := time.NewTicker(checkClientEvery)
	defer checks.Stop()
	for {
		select {
		case <-checks.C:
			if w.gaveUp() {
				cancel()
				return (<-done).abandon()
			}
		case c := <-done:
			if c.err != nil || time.Since(began) < checkClientEvery {
				return c
			}
			outage := time.Since(began) > outageAfter
			if w.gaveUp() || (outage && w.end != nil) {
				return c.abandon()
			}
			return c
		}
	}
}

// A waiter is a client whose connection to Redis is being made.
type waiter struct {
	client     *socket.Conn
	firstHeard time.Time
	end        error // why no more has been read: it has closed, or has sent too much to tell
}

// gaveUp reads what the client has sent, and says whether it has closed after waiting for a reply.
func (w *waiter) gaveUp() bool {
	if w.end != nil {
		return false
	}
	w.end = w.client.ReadAhead()
	if w.firstHeard.IsZero() && len(w.client.Ahead()) > 0 {
		w.firstHeard = time.Now()
	}
	closed := w.end != nil && !errors.Is(w.end, socket.ErrFull)
	return closed && !w.firstHeard.IsZero() && time.Since(w.firstHeard) >= gaveUpAfter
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

// connectToAnyNode connects a client of Config.Listen to entry or, failing that,
// to another node. A cluster client can discover the cluster from any node.
func (p *Proxy) connectToAnyNode(ctx context.Context, entry *node) connection {
	if !entry.keeper.TimedOut() {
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

	conn, err := n.server.Dial(dialling)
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
