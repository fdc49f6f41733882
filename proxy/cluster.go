package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/cluster"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

const (
	maxNodes = 1024
	// listingGap is how long the nodes are not listed again after a listing that did not help.
	listingGap     = time.Second
	listingTimeout = 2 * time.Second
	// forgetAfter is how long a node that is neither listed nor used keeps its port.
	forgetAfter = 10 * time.Minute
)

// portOf returns the local port for a node that the server from has named in a reply, or 0 if it has none.
//
// A script can return any text, and a node is sent the proxy's password. So ports are
// opened only for nodes that the cluster has listed to the proxy itself.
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

// openNodesEarly lists the nodes before any client asks. After a restart of the
// proxy, many clients know only the ports that they were told before it.
func (p *Proxy) openNodesEarly(from *node) {
	p.listing.Lock()
	defer p.listing.Unlock()
	p.mu.Lock()
	none := len(p.nodes) == 0
	p.mu.Unlock()
	if none {
		p.listNodes(from)
	}
}

// knownPort returns 0 and true if there is no cluster.
func (p *Proxy) knownPort(address cluster.Address) (port int, known bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.byName[address.String()]
	if n == nil {
		return 0, p.standalone
	}
	return n.port, true
}

// listNodes asks a server for its cluster's nodes, and gives each a port. The caller holds p.listing.
func (p *Proxy) listNodes(from *node) {
	nodes, err := askForNodes(from)

	p.mu.Lock()
	defer p.mu.Unlock()
	var refusal upstream.Refusal
	if errors.As(err, &refusal) && strings.Contains(refusal.Reply, "cluster support disabled") {
		p.standalone = true
		return
	}

	for _, listed := range nodes {
		err = errors.Join(err, p.addNode(listed))
	}
	if err != nil {
		p.log.Error("cannot give the cluster's nodes ports, so clients are told their real addresses", "error", err)
		return
	}
	p.forgetNodes()
}

func askForNodes(from *node) ([]cluster.Node, error) {
	ctx, cancel := context.WithTimeout(from.alive, listingTimeout)
	defer cancel()
	conn, err := from.server.Open(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()

	reply, err := conn.Ask("CLUSTER", "NODES")
	if err != nil {
		return nil, err
	}
	nodes := cluster.Nodes(reply)
	for i := range nodes {
		if nodes[i].Host == "" { // a node that has met no other does not know its own address
			nodes[i].Host = hostOf(conn.RemoteAddr())
		}
	}
	slices.SortFunc(nodes, func(a, b cluster.Node) int { return strings.Compare(a.String(), b.String()) })
	return nodes, nil
}

// addNode is called with p.mu held.
func (p *Proxy) addNode(listed cluster.Node) error {
	byHostname := cluster.Address{Host: listed.Hostname, Port: listed.Port}
	address := listed.Address
	if listed.Hostname != "" && p.redis.TLS != nil { // its certificate has that name
		address = byHostname
	}

	n := p.nodes[address.Dialable()]
	if n == nil {
		var err error
		n, err = p.openNode(p.redis.At(address.Dialable()))
		if err != nil {
			return err
		}
	}
	n.listed = time.Now()
	p.byName[listed.String()] = n
	if listed.Hostname != "" {
		p.byName[byHostname.String()] = n
	}
	return nil
}

// openNode is called with p.mu held.
func (p *Proxy) openNode(server upstream.Server) (*node, error) {
	if len(p.nodes) >= maxNodes {
		return nil, fmt.Errorf("there are more than %d nodes", maxNodes)
	}
	if p.stopping.Err() != nil {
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

	accepting, stop := context.WithCancel(p.stopping)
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

// usualPort is the same after a restart, whichever nodes have come and gone,
// and is unlikely to be one that another proxy on this host picks.
func (p *Proxy) usualPort(address string) int {
	const first, count = 20_000, 10_000 // below those that the system hands out
	return first + int(crc32.ChecksumIEEE([]byte(p.Address()+" "+address))%count)
}

// forgetNodes is called with p.mu held.
func (p *Proxy) forgetNodes() {
	for address, n := range p.nodes {
		if time.Since(n.listed) > forgetAfter && n.sessions.Load() == 0 {
			n.stop()
			delete(p.nodes, address)
		}
	}
	maps.DeleteFunc(p.byName, func(_ string, n *node) bool { return n.alive.Err() != nil })
}
