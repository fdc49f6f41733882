// Package cluster reads and rewrites the addresses in a Redis Cluster's replies. It does no I/O.
package cluster

import (
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// An Address is where a node is reached. Redis writes no brackets around an IPv6 host.
type Address struct {
	// Host is empty or "?" if the node that replies does not know it, or does not tell.
	Host string
	Port int
}

func parseAddress(text string) (Address, bool) {
	colon := strings.LastIndexByte(text, ':')
	if colon < 0 {
		return Address{}, false
	}
	port, err := strconv.Atoi(text[colon+1:])
	return Address{Host: text[:colon], Port: port}, err == nil && port > 0
}

func (a Address) String() string { return a.Host + ":" + strconv.Itoa(a.Port) }

// Dialable returns a in the form of package net.
func (a Address) Dialable() string { return net.JoinHostPort(a.Host, strconv.Itoa(a.Port)) }

// A Translator returns the proxy's address for a node, or false to leave the address alone.
type Translator func(node Address) (Address, bool)

// Redirection rewrites the text of a MOVED or ASK error, and says whether it was one.
func Redirection(text string, translate Translator) (string, bool) {
	words := strings.Split(text, " ")
	if len(words) != 3 || (words[0] != "MOVED" && words[0] != "ASK") {
		return text, false
	}
	node, valid := parseAddress(words[2])
	if !valid {
		return text, false
	}
	local, found := translate(node)
	if !found {
		return text, false
	}
	words[2] = local.String()
	return strings.Join(words, " "), true
}

// Topology rewrites a reply to CLUSTER SLOTS, SHARDS, NODES or REPLICAS in place, and says whether
// it has changed anything. It knows nodes by their shape, so it also finds them in the reply to EXEC.
func Topology(v *resp.Value, translate Translator) (changed bool) {
	switch {
	case v.Type == resp.Bulk || v.Type == resp.Verbatim:
		return rewriteLines(v, translate)
	case len(v.Items) >= 3 && v.Items[1].Type == resp.Integer && isID(v.Items[2].Text):
		return rewriteSlotsNode(v, translate)
	case isID(v.Field("id").Text) && v.Field("endpoint").Type != 0:
		return rewriteShardsNode(v, translate)
	}

	for i := range v.Items {
		if Topology(&v.Items[i], translate) {
			changed = true
		}
	}
	return changed
}

func isID(text string) bool {
	const idLength = 40
	return len(text) == idLength && strings.Trim(text, "0123456789abcdef") == ""
}

func bulk(text string) resp.Value { return resp.Value{Type: resp.Bulk, Text: text} }

func integer(n int) resp.Value { return resp.Value{Type: resp.Integer, Text: strconv.Itoa(n)} }

// rewriteSlotsNode rewrites a node in CLUSTER SLOTS: a host, a port, an ID, and
// perhaps a map with the node's other names.
func rewriteSlotsNode(v *resp.Value, translate Translator) bool {
	local, found := translate(Address{Host: v.Items[0].Text, Port: v.Items[1].Int()})
	if !found {
		return false
	}
	v.Items[0] = bulk(local.Host)
	v.Items[1] = integer(local.Port)
	if len(v.Items) > 3 {
		rewriteFields(&v.Items[3], local)
	}
	return true
}

// rewriteShardsNode rewrites a node's map in CLUSTER SHARDS. The proxy knows the
// node by either port or tls-port, so both are tried.
func rewriteShardsNode(v *resp.Value, translate Translator) bool {
	for _, name := range []string{"port", "tls-port"} {
		node := Address{Host: v.Field("endpoint").Text, Port: v.Field(name).Int()}
		if node.Port == 0 {
			continue
		}
		if local, found := translate(node); found {
			rewriteFields(v, local)
			return true
		}
	}
	return false
}

// rewriteFields leaves a map with one port, as the proxy's ports have no TLS.
func rewriteFields(v *resp.Value, local Address) {
	var fields []resp.Value
	hasPort := false
	for pair := range slices.Chunk(v.Items, 2) {
		switch name := pair[0].Text; name {
		case "port", "tls-port":
			if !hasPort {
				fields = append(fields, bulk("port"), integer(local.Port))
			}
			hasPort = true
		case "ip", "endpoint", "hostname":
			if len(pair) == 2 && pair[1].Text != "" {
				pair[1] = bulk(local.Host)
			}
			fields = append(fields, pair...)
		default:
			fields = append(fields, pair...)
		}
	}
	v.Items = fields
}

func rewriteLines(v *resp.Value, translate Translator) (changed bool) {
	format, text := splitFormat(*v)
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		node, rest, valid := parseLine(line)
		if !valid {
			continue
		}
		local, found := translate(node.Address)
		if !found {
			continue
		}

		// A client that prefers the host name must stay behind the proxy too.
		endpoint := local.String() + node.bus
		if node.Hostname != "" {
			endpoint += "," + local.Host
		}
		lines[i] = node.ID + " " + endpoint + " " + rest
		changed = true
	}
	v.Text = format + strings.Join(lines, "\n")
	return changed
}
