package cluster

import (
	"slices"
	"strings"

	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// A Node is one line of the reply to CLUSTER NODES.
type Node struct {
	ID string
	Address
	Hostname string // if it announces one
	Failed   bool   // in the cluster's opinion

	bus string // the port for other nodes, with the @ before it
}

// Nodes reads the reply to CLUSTER NODES. It leaves out nodes that have no address.
func Nodes(reply resp.Value) []Node {
	var nodes []Node
	_, text := splitFormat(reply)
	for line := range strings.SplitSeq(text, "\n") {
		if node, _, valid := parseLine(line); valid {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// An Endpoint is how a cluster tells its clients to reach its nodes: its cluster-preferred-endpoint-type.
type Endpoint int

const (
	// ByIP is the default.
	ByIP Endpoint = iota
	// ByHostname is for nodes whose IPs change, or cannot be reached.
	ByHostname
	// BySameHost is for a load balancer with a port for each node. The client uses the host that it asked.
	BySameHost
)

// PreferredEndpoint infers the cluster's Endpoint from the reply to CLUSTER SLOTS.
// It returns ByIP for an error reply.
func PreferredEndpoint(slots resp.Value, nodes []Node) Endpoint {
	for _, slotRange := range slots.Items {
		host := slotRange.At(2).At(0).Text
		if host == "" {
			return BySameHost
		}
		if slices.ContainsFunc(nodes, func(n Node) bool { return n.Hostname == host && n.Host != host }) {
			return ByHostname
		}
	}
	return ByIP
}

// splitFormat takes the "txt:" off a verbatim string.
func splitFormat(v resp.Value) (format, text string) {
	const length = len("txt:")
	if v.Type != resp.Verbatim || len(v.Text) < length {
		return "", v.Text
	}
	return v.Text[:length], v.Text[length:]
}

// parseLine reads the start of a line: ID IP:PORT[@BUS[,HOSTNAME[,NAME=VALUE]...]] REST.
func parseLine(line string) (node Node, rest string, valid bool) {
	fields := strings.SplitN(line, " ", 3)
	if len(fields) < 3 || !isID(fields[0]) {
		return node, "", false
	}
	node.ID = fields[0]
	flags, _, _ := strings.Cut(fields[2], " ")
	node.Failed = strings.Contains(flags, "fail")

	endpoint, names, _ := strings.Cut(fields[1], ",")
	node.Hostname, _, _ = strings.Cut(names, ",")
	address, _, _ := strings.Cut(endpoint, "@")
	node.bus = endpoint[len(address):]
	node.Address, valid = parseAddress(address)
	return node, fields[2], valid
}
