package worker

import (
	"slices"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/version"
)

// unruledLabel stands for all apps without rules. No app can have this name.
const unruledLabel = "$other"

// stats is the counters behind one value of the label "app".
type stats struct {
	byLoop                                           []loopStats
	pushed, dropped, withheld, unremembered, evicted atomic.Uint64
}

type loopStats struct {
	outcomes [outcomes]atomic.Uint64
	_        [64]byte // loops do not share a cache line
}

func newStats(loops int) *stats { return &stats{byLoop: make([]loopStats, loops)} }

func (s *stats) outcome(o outcome) (n uint64) {
	for i := range s.byLoop {
		n += s.byLoop[i].outcomes[o].Load()
	}
	return n
}

func (s *stats) reports() (n uint64) {
	for o := range outcomes {
		n += s.outcome(o)
	}
	return n
}

// A sink takes samples. Labels come as name and value in turn.
type sink chan<- prometheus.Metric

func (s sink) put(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	var names, values []string
	for pair := range slices.Chunk(labels, 2) {
		names, values = append(names, pair[0]), append(values, pair[1])
	}
	s <- prometheus.MustNewConstMetric(prometheus.NewDesc("hotkey_"+name, help, names, nil), kind, value, values...)
}

func (s sink) counter(name, help string, value uint64, labels ...string) {
	s.put(prometheus.CounterValue, name, help, float64(value), labels)
}

func (s sink) gauge(name, help string, value float64, labels ...string) {
	s.put(prometheus.GaugeValue, name, help, value, labels)
}

func (s sink) flag(name, help string, set bool) {
	if set {
		s.gauge(name, help, 1)
	} else {
		s.gauge(name, help, 0)
	}
}

// collect reads the counters when asked, so that the loops never touch Prometheus.
func (w *Worker) collect(out chan<- prometheus.Metric) {
	s := sink(out)
	stale, _ := w.follower.Stale()
	s.gauge("build_info", "Always 1.", 1, "version", version.String(), "group", w.config.Group)
	s.flag("ready", "Whether /readyz succeeds.", w.unready() == "")
	s.flag("registered", "Whether the worker's address is known to be in etcd.", w.registered.Load())
	s.gauge("etcd_stale_seconds", "For how long etcd has not been followed; 0 if it is.", stale.Seconds())
	s.gauge("counter_memory_bytes", "Counter memory in use.", float64(w.arena.Used()))
	s.gauge("counter_memory_limit_bytes", "The value of --max-memory.", float64(w.config.MaxMemory))
	s.gauge("buffer_memory_bytes", "Half-read frames and unsent pushes.", float64(w.total(func(l *loop) uint64 { return l.buffered.Load() })))
	s.gauge("connections", "Open connections.", float64(w.connections.Load()))
	s.gauge("connections_limit", "The value of --max-connections.", float64(w.config.MaxConnections))
	s.counter("accept_errors_total", "Connections that could not be accepted.", w.acceptErrors.Load())
	s.counter("frames_total", "Frames received.", w.total(func(l *loop) uint64 { return l.frames.Load() }))
	s.flag("feed_connected", "Whether a console is being fed.", w.feed.connected.Load())
	s.counter("feed_dropped_total", "Hot keys that a slow or absent console was not told of.", w.feed.dropped.Load())
	for r := noFault + 1; r < reasons; r++ {
		name, _ := r.describe()
		s.counter("disconnects_total", "Connections that ended or were refused.", w.closed[r].Load(), "reason", name)
	}
	w.apps.collect(s)
}

func (as *apps) collect(s sink) {
	views, sums := as.views(), map[*stats]registry.AppStatus{}
	for _, v := range views {
		sum := sums[v.stats]
		sums[v.stats] = registry.AppStatus{Clients: sum.Clients + v.Clients, Keys: sum.Keys + v.Keys, HotKeys: sum.HotKeys + v.HotKeys, Memory: sum.Memory + v.Memory}
	}
	s.gauge("apps", "Apps that the worker holds.", float64(len(views)))
	labelled := map[string]settings{unruledLabel: {stats: as.unruled}}
	as.mu.Lock()
	for name, stored := range as.settings {
		if stored.stats != nil {
			labelled[name] = *stored
		}
	}
	as.mu.Unlock()
	for name, stored := range labelled {
		st, sum := stored.stats, sums[stored.stats]
		for o := range outcomes {
			s.counter("reports_total", "Reports, by what became of them.", st.outcome(o), "app", name, "outcome", o.String())
		}
		s.counter("pushes_total", "Keys that turned hot and were pushed.", st.pushed.Load(), "app", name)
		s.counter("pushes_dropped_total", "Keys that found the push queue full.", st.dropped.Load(), "app", name)
		s.counter("pushes_withheld_total", "Keys that would have broken a Java client's frame.", st.withheld.Load(), "app", name)
		s.counter("pushes_unremembered_total", "Pushed keys that there was no room to keep for late joiners.", st.unremembered.Load(), "app", name)
		s.counter("evictions_total", "Keys that gave way because counter memory was full.", st.evicted.Load(), "app", name)
		s.gauge("rules", "Rules in force.", float64(len(stored.rules.Rules())), "app", name)
		s.gauge("rule_faults", "Faults in the stored rules that are being worked around.", float64(stored.faults), "app", name)
		s.gauge("clients", "Connections that have joined the app.", float64(sum.Clients), "app", name)
		s.gauge("tracked_keys", "Keys being counted.", float64(sum.Keys), "app", name)
		s.gauge("hot_keys", "Keys that are hot now.", float64(sum.HotKeys), "app", name)
		s.gauge("app_memory_bytes", "The app's share of counter memory.", float64(sum.Memory), "app", name)
	}
}
