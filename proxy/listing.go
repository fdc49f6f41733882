package proxy

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/proxy/internal/cluster"
	"github.com/hotkey/hotkey/proxy/internal/resp"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// askSeed lists the nodes through a seed, and tries again until some server has listed them.
func (p *Proxy) askSeed(seed upstream.Server) {
	for warned := false; p.nodeCount.Load() == 0; warned = true {
		nodes, err := p.askForNodes(p.draining, seed)
		if err == nil {
			p.addNodes(nodes)
		} else if !warned && p.draining.Err() == nil {
			p.log.Warn("cannot ask a seed for the cluster's nodes; check --seeds", "seed", seed.Address, "error", err)
		}
		if pace.Sleep(p.draining, listingGap) != nil {
			return
		}
	}
}

// listNodes asks a server for its cluster's nodes, and gives each a port. The caller holds p.listing.
func (p *Proxy) listNodes(from *node) {
	nodes, err := p.askForNodes(from.alive, from.server)
	var refusal upstream.Refusal
	switch {
	case err == nil:
		p.addNodes(nodes)
	case errors.As(err, &refusal) && strings.Contains(refusal.Reply, "cluster support disabled"):
		p.mu.Lock()
		defer p.mu.Unlock()
		p.standalone = true
	default:
		p.log.Error(noPorts, "error", err)
	}
}

// A listedNode is a node, and the address at which the proxy reaches it.
type listedNode struct {
	cluster.Node
	endpoint cluster.Address
}

// askForNodes returns a cluster's nodes, each with the address that the cluster would give a client.
func (p *Proxy) askForNodes(ctx context.Context, server upstream.Server) ([]listedNode, error) {
	ctx, cancel := context.WithTimeout(ctx, listingTimeout)
	defer cancel()
	conn, err := server.Open(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()

	reply, err := conn.Ask("CLUSTER", "NODES")
	if err != nil {
		return nil, err
	}
	slots, err := conn.Do("CLUSTER", "SLOTS") // the proxy's user need not be allowed this
	if err != nil {
		return nil, err
	}
	return p.chooseEndpoints(cluster.Nodes(reply), slots, hostOf(conn.RemoteAddr())), nil
}

func (p *Proxy) chooseEndpoints(nodes []cluster.Node, slots resp.Value, askedHost string) []listedNode {
	preferred := cluster.PreferredEndpoint(slots, nodes)
	// With TLS, the host name is the one in a node's certificate.
	byHostname := preferred == cluster.ByHostname || p.redis.TLS != nil

	var listed []listedNode
	for _, n := range nodes {
		n.Host = cmp.Or(n.Host, askedHost) // a node that has met no other does not know its own address
		endpoint := n.Address
		if byHostname && n.Hostname != "" {
			endpoint.Host = n.Hostname
		}
		listed = append(listed, listedNode{Node: n, endpoint: endpoint})

		// The cluster tells clients only a port, to use on the host that they asked. That
		// host and port need a local port too.
		if preferred == cluster.BySameHost && n.Host != askedHost {
			balanced := cluster.Address{Host: askedHost, Port: n.Port}
			listed = append(listed, listedNode{Node: cluster.Node{Address: balanced}, endpoint: balanced})
		}
	}
	slices.SortFunc(listed, func(a, b listedNode) int { return strings.Compare(a.String(), b.String()) })
	return listed
}
