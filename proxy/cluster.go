package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"net"
	"strconv"
	"syscall"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/cluster"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

const (
	maxNodes = 1024
	// listingGap is the backoff after a CLUSTER NODES that failed, or lacked the node that was sought.
	listingGap     = time.Second
	listingTimeout = 2 * time.Second
	// aliasLasts is how long the mapping between a node's IP and its host name is cached.
	aliasLasts = 5 * time.Second
	// forgetAfter is how long a node that is neither listed nor used keeps its port.
	forgetAfter = 10 * time.Minute

	noPorts = "cannot give the cluster's nodes ports, so clients are told their real addresses"
)

// portOf returns the local port for a node's address, or 0 if it has none. from is
// the server whose reply named the address.
//
// A script can return any text, and the proxy sends its password to each node. So
// ports are opened only for nodes in the reply to the proxy's own CLUSTER NODES.
func (p *Proxy) portOf(address cluster.Address, from *node) int {
	if port, known := p.knownPort(address); known {
		return port
	}

	p.listing.Lock()
	defer p.listing.Unlock()
	port, known := p.knownPort(address)
	if known || time.Since(p.listedInVain) < listingGap {
		return port
	}

	p.listNodes(from)
	port, known = p.knownPort(address)
	if !known {
		p.listedInVain = time.Now()
	}
	return port
}

// openNodesEarly opens the nodes' ports before any client asks. After a restart of the proxy,
// many clients reconnect straight to the ports that they were told before the restart.
func (p *Proxy) openNodesEarly(from *node) {
	p.listing.Lock()
	defer p.listing.Unlock()
	if p.nodeCount.Load() == 0 {
		p.listNodes(from)
	}
}

// knownPort returns a node's port or 0. known is false if the nodes must be listed first.
func (p *Proxy) knownPort(address cluster.Address) (port int, known bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.byName[address.String()]
	if n == nil {
		return 0, p.standalone
	}
	isAlias := n.server.Address != address.Dialable()
	return n.port, !isAlias || time.Since(n.listed) < aliasLasts
}

func (p *Proxy) addNodes(nodes []listedNode) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var err error
	for _, listed := range nodes {
		err = errors.Join(err, p.addNode(listed))
	}
	if err != nil {
		p.log.Error(noPorts, "error", err)
	} else {
		p.forgetNodes()
	}

	p.nodeCount.Store(int64(len(p.nodes)))
	if len(p.nodes) > 0 {
		p.foundNodes()
	}
}

// addNode is called with p.mu held.
func (p *Proxy) addNode(listed listedNode) error {
	n := p.nodes[listed.endpoint.Dialable()]
	if n == nil {
		var err error
		n, err = p.openNode(p.redis.At(listed.endpoint.Dialable()))
		if err != nil {
			return err
		}
	}
	n.listed = time.Now()

	names := []cluster.Address{listed.Address}
	if listed.Hostname != "" {
		names = append(names, cluster.Address{Host: listed.Hostname, Port: listed.Port})
	}
	for _, name := range names {
		// A failed node stays listed after another has taken over its name.
		if !listed.Failed || p.byName[name.String()] == nil {
			p.byName[name.String()] = n
		}
	}
	return nil
}

// openNode is called with p.mu held.
func (p *Proxy) openNode(server upstream.Server) (*node, error) {
	if len(p.nodes) >= maxNodes {
		return nil, fmt.Errorf("there are more than %d nodes", maxNodes)
	}
	if p.draining.Err() != nil {
		return nil, errors.New("the proxy is stopping")
	}
	l, err := p.listenForNode(server.Address)
	if err != nil {
		return nil, err
	}

	n := p.newNode(server)
	n.port = l.Addr().(*net.TCPAddr).Port
	p.nodes[server.Address] = n
	p.log.Info("a node of the cluster has a port", "node", server.Address, "port", n.port)

	accepting, stop := context.WithCancel(p.draining)
	context.AfterFunc(n.alive, stop)
	p.accept(accepting, l, n)
	return n, nil
}

// listenForNode binds the host of Config.Listen, or loopback if that is a Unix socket.
func (p *Proxy) listenForNode(address string) (net.Listener, error) {
	host := hostOf(p.listener.Addr())
	for port := cmp.Or(p.config.FirstNodePort, p.usualPort(address)); ; port++ {
		l, err := p.listenTCP("--first-node-port", net.JoinHostPort(host, strconv.Itoa(port)))
		if port == maxPort || !errors.Is(err, syscall.EADDRINUSE) {
			return l, err
		}
	}
}

// usualPort returns a node's default port. That stays the same after a restart, whichever nodes
// have come and gone, and is unlikely to collide with a port of another proxy on this host.
func (p *Proxy) usualPort(address string) int {
	const first, count = 20_000, 10_000 // below the system's ephemeral ports
	return first + int(crc32.ChecksumIEEE([]byte(p.Address()+" "+address))%count)
}

// forgetNodes is called with p.mu held.
func (p *Proxy) forgetNodes() {
	for address, n := range p.nodes {
		if time.Since(n.listed) > forgetAfter && n.sessions == 0 {
			n.stop()
			delete(p.nodes, address)
		}
	}
	maps.DeleteFunc(p.byName, func(_ string, n *node) bool { return n.alive.Err() != nil })
}
