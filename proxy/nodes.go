package proxy

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// otherNodesTried is how many more of a cluster's nodes a client is offered when the entry is down.
const otherNodesTried = 3

// A node is one Redis server.
type node struct {
	server   upstream.Server
	tracker  *upstream.Tracker
	sessions atomic.Int64
	used     atomic.Bool
	follow   sync.Once

	alive context.Context // its end closes the node's sessions and its port
	stop  context.CancelFunc

	// These are for the nodes of a cluster. Proxy.mu guards them.
	port   int
	listed time.Time
}

func (p *Proxy) newNode(server upstream.Server) *node {
	n := &node{server: server}
	events := upstream.Events{Written: p.cache.Drop, Clustered: func() { p.openNodesEarly(n) }}
	n.tracker = upstream.NewTracker(server, events, p.log)
	n.alive, n.stop = context.WithCancel(p.alive)
	return n
}

// follow starts a node's tracker. Of a large cluster, only the nodes that are used get a connection.
func (p *Proxy) follow(n *node) {
	n.follow.Do(func() {
		n.used.Store(true)
		p.running.Go(func() { n.tracker.Run(n.alive) })
	})
}

// setEntry leads Config.Listen to a server. The connections to the one before are closed,
// as Sentinel would close them if it could reach that server: writes to it would be lost.
func (p *Proxy) setEntry(server upstream.Server) {
	n := p.newNode(server)
	p.follow(n)

	p.mu.Lock()
	defer p.mu.Unlock()
	if p.entry == nil {
		close(p.hasEntry)
	} else {
		p.entry.stop()
	}
	p.entry = n
}

// connect makes a client's own connection to target, or to the entry if that is nil. It counts a session of the node's.
func (p *Proxy) connect(target *node) (*node, net.Conn, error) {
	candidates := []*node{target}
	if target == nil {
		candidates = p.entries()
	}

	failure := errors.New("no sentinel has named the master yet")
	for _, n := range candidates {
		conn, err := n.server.Dial(n.alive)
		if err == nil {
			n.sessions.Add(1)
			p.follow(n)
			return n, conn, nil
		}
		failure = err
	}
	return nil, nil, failure
}

// entries returns where to send a client of Config.Listen. Any node can show it
// a cluster, so it need not depend on the one that the proxy was given.
func (p *Proxy) entries() []*node {
	select {
	case <-p.hasEntry:
	case <-p.stopping.Done():
	case <-time.After(upstream.DialTimeout):
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	if p.entry == nil {
		return nil
	}
	others := slices.Collect(maps.Values(p.nodes))
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	others = others[:min(len(others), otherNodesTried)]

	if p.entry.tracker.TimedOut() { // it would take a whole timeout to find that it is still down
		return append(others, p.entry)
	}
	return append([]*node{p.entry}, others...)
}

// wroteUnknown tells each tracker that may follow n's server. In a cluster, the entry
// is one of the nodes under another name, and behind a load balancer it may be any.
func (p *Proxy) wroteUnknown(n *node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.entry.tracker.WroteUnknown()
	if n != p.entry {
		n.tracker.WroteUnknown()
		return
	}
	for _, other := range p.nodes {
		other.tracker.WroteUnknown()
	}
}

func (p *Proxy) dropAll() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.entry.tracker.DropAll()
	for _, n := range p.nodes {
		n.tracker.DropAll()
	}
}

// usedNodes returns the servers that the proxy follows, or tries to.
func (p *Proxy) usedNodes() []*node {
	p.mu.Lock()
	defer p.mu.Unlock()
	var used []*node
	if p.entry != nil {
		used = append(used, p.entry)
	}
	for _, n := range p.nodes {
		if n.used.Load() {
			used = append(used, n)
		}
	}
	return used
}
