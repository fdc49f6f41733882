package proxy

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// A node is one Redis server.
type node struct {
	server upstream.Server
	keeper *upstream.LinkKeeper
	used   atomic.Bool
	follow sync.Once

	alive context.Context // cancelling it closes the node's sessions and its port
	stop  context.CancelFunc

	// These are for the nodes of a cluster. Proxy.mu guards them.
	sessions int
	port     int
	listed   time.Time
}

func (p *Proxy) newNode(server upstream.Server) *node {
	n := &node{server: server}
	events := upstream.Events{Written: p.cache.Drop, Clustered: func() { p.openNodesEarly(n) }}
	n.keeper = upstream.NewLinkKeeper(server, events, p.log)
	n.alive, n.stop = context.WithCancel(p.alive)
	return n
}

// follow starts a node's keeper. Of a large cluster, only the nodes that are used get a connection.
func (p *Proxy) follow(n *node) {
	n.follow.Do(func() {
		n.used.Store(true)
		p.running.Go(func() { n.keeper.Run(n.alive) })
	})
}

// setEntry sends the clients of Config.Listen to a server. It closes the connections to the previous
// server, as Sentinel would if it could reach that server: writes to a former master would be lost.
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

// currentEntry returns nil until Sentinel has named the master.
func (p *Proxy) currentEntry() *node {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.entry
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
