package proxy

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hotkey/hotkey/client/clientprom"
	"github.com/hotkey/hotkey/internal/serve"
)

func (p *Proxy) handler() http.Handler {
	return serve.Monitoring{
		Index:      "hotkey proxy: /healthz /readyz /metrics",
		Collectors: []prometheus.Collector{prometheus.CollectorFunc(p.collect), clientprom.NewCollector(p.hotkeys)},
		Readiness:  p.readiness,
	}.Mux()
}

// readiness fails only while the proxy stops. An unready sidecar takes its application
// out of service, so a lack of Redis or of workers shows only in the details.
func (p *Proxy) readiness() (details []string, err error) {
	if p.stopping.Load() {
		return nil, errors.New("stopping")
	}

	nodes := p.usedNodes()
	if len(nodes) == 0 {
		details = append(details, "redis: no sentinel has named the master yet")
	}
	for _, n := range nodes {
		state := trackingOf(n)
		if err := n.keeper.Err(); err != nil {
			state += ": " + err.Error()
		}
		details = append(details, fmt.Sprintf("redis %s: %s", n.server.Address, state))
	}

	stats := p.hotkeys.Stats()
	rules := fmt.Sprintf("rules: %d", stats.Rules)
	workers := fmt.Sprintf("workers: %d of %d connected", stats.Connected, stats.Workers)
	return append(details, rules, workers), nil
}

// The states of a server.
const (
	tracked    = "tracked"
	untracked  = "untracked"
	unfollowed = "unfollowed"
)

func trackingOf(n *node) string {
	switch {
	case n.keeper.Link() == nil:
		return unfollowed
	case n.keeper.Untracked():
		return untracked
	}
	return tracked
}

func (p *Proxy) collect(out chan<- prometheus.Metric) {
	// put takes at most one label, as a name and a value.
	put := func(kind prometheus.ValueType, name, help string, value uint64, label ...string) {
		labels := prometheus.Labels{"app": p.config.Client.App}
		if len(label) > 0 {
			labels[label[0]] = label[1]
		}
		desc := prometheus.NewDesc("hotkey_proxy_"+name, help, nil, labels)
		out <- prometheus.MustNewConstMetric(desc, kind, float64(value))
	}
	const counter, gauge = prometheus.CounterValue, prometheus.GaugeValue

	put(gauge, "connections", "Clients that are connected.", uint64(p.connections.Load()))
	for r := range refusalCount {
		put(counter, "refused_connections_total", "Connections closed at once.", p.refusals[r].Load(), "reason", r.String())
	}
	put(counter, "relay_only_connections_total", "Connections that came to be only relayed.", p.counts.Unpaired.Load())

	const commandsHelp = "Commands, by what answered them."
	put(counter, "commands_total", commandsHelp, p.counts.Served.Load(), "source", "memory")
	put(counter, "commands_total", commandsHelp, p.counts.Confirmed.Load(), "source", "confirmed")
	put(counter, "commands_total", commandsHelp, p.counts.Relayed.Load(), "source", "redis")

	stats := p.cache.Stats()
	put(gauge, "buffer_bytes", "Size of the commands and replies that are on their way.", uint64(p.buffers.Lent()))
	put(gauge, "cache_bytes", "Size of the cached replies.", stats.Bytes)
	put(counter, "fills_total", "Reads that were relayed to fill the cache.", stats.Fills)
	put(counter, "drops_total", "Writes that dropped a key's replies.", stats.Drops)

	const announcedHelp = "Writes sent through the workers, for want of tracking."
	sent, failed := p.announcer.Counts()
	put(counter, "announced_writes_total", announcedHelp, sent, "result", "confirmed")
	put(counter, "announced_writes_total", announcedHelp, failed, "result", "failed")

	servers := map[string]uint64{tracked: 0, untracked: 0, unfollowed: 0}
	for _, n := range p.usedNodes() {
		servers[trackingOf(n)]++
	}
	for state, count := range servers {
		put(gauge, "servers", "Redis servers in use, by how the proxy learns of their writes.", count, "state", state)
	}
}
