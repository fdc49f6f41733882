package worker

import (
	"slices"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/version"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
	"github.com/hotkey/hotkey/worker/internal/rank"
)

// unruledLabel stands for all apps without rules. No app can have this name.
const unruledLabel = "$other"

const (
	maxMetricsTopKeys = 20
	maxKeyLabel       = 200 // bytes
)

// stats is the counters behind one value of the label "app".
type stats struct {
	byLoop  []loopStats
	pushes  broadcast.Counts
	limits  limitCounts
	evicted atomic.Uint64
}

type loopStats struct {
	outcomes [numOutcomes]atomic.Uint64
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
	for o := range numOutcomes {
		n += s.outcome(o)
	}
	return n
}

// A sink takes samples. Labels come as name and value in turn.
type sink chan<- prometheus.Metric

func (s sink) put(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	var names, values []string
	for pair := range slices.Chunk(labels, 2) {
		names = append(names, pair[0])
		values = append(values, pair[1])
	}
	description := prometheus.NewDesc("hotkey_"+name, help, names, nil)
	s <- prometheus.MustNewConstMetric(description, kind, value, values...)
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
	totals := w.totals()

	s.gauge("build_info", "Always 1.", 1, "version", version.String(), "group", w.config.Group)
	s.flag("ready", "Whether /readyz succeeds.", w.unready() == nil)
	s.flag("registered", "Whether the worker's address is known to be in etcd.", w.registered.Load())
	s.gauge("etcd_stale_seconds", "For how long etcd has not been followed; 0 if it is.", stale.Seconds())
	s.gauge("counter_memory_bytes", "Counter memory in use.", float64(w.arena.Used()))
	s.gauge("counter_memory_limit_bytes", "The value of --max-memory.", float64(w.config.MaxMemory))
	s.gauge("buffer_memory_bytes", "Half-read frames and unsent pushes.", float64(totals.buffered))
	s.gauge("connections", "Open connections.", float64(w.connections.Load()))
	s.gauge("connections_limit", "The value of --max-connections, or less if file descriptors are few.",
		float64(w.maxConnections))
	s.counter("accept_errors_total", "Connections that could not be accepted.", w.acceptErrors.Load())
	s.counter("frames_total", "Frames received.", totals.frames)
	s.flag("feed_connected", "Whether a console is being fed.", w.feeder.Connected())
	s.counter("feed_dropped_total", "Hot keys that a slow or absent console was not told of.", w.feeder.Dropped())
	for r := noFault + 1; r < numReasons; r++ {
		name, _ := r.describe()
		s.counter("disconnects_total", "Connections that ended or were refused.", w.closed[r].Load(), "reason", name)
	}
	w.apps.collect(s)
}

// An appLabel is one value of the label "app", and all that is exported under it.
type appLabel struct {
	registry.AppStatus // summed over the apps that share the label
	stats              *stats
	rules              int
	faults             int
}

// labels returns one for each app that has stored rules, and one for all the others.
func (as *apps) labels() map[*stats]*appLabel {
	as.mu.Lock()
	defer as.mu.Unlock()
	labels := map[*stats]*appLabel{
		as.unruled: {AppStatus: registry.AppStatus{Name: unruledLabel}, stats: as.unruled},
	}
	for name, st := range as.stats {
		set, faults := as.settings.Rules(name)
		labels[st] = &appLabel{
			AppStatus: registry.AppStatus{Name: name},
			stats:     st,
			rules:     len(set.Rules()),
			faults:    faults,
		}
	}
	return labels
}

func (as *apps) collect(s sink) {
	labels := as.labels()
	views := as.views()
	for _, view := range views {
		if l := labels[view.stats]; l != nil {
			l.Clients += view.Clients
			l.Keys += view.Keys
			l.HotKeys += view.HotKeys
			l.Memory += view.Memory
		}
	}

	s.gauge("apps", "Apps that the worker holds.", float64(len(views)))
	for _, l := range labels {
		l.collect(s)
	}
	for _, view := range views {
		if view.stats != as.unruled {
			as.worker.collectRanking(s, view.app)
		}
		if view.lostRules {
			s.gauge("clients_without_rules", "Clients of an app that has lost all its rules.", float64(view.Clients), "app", view.Name)
		}
	}
}

// collectRanking exports an app's rates. A key is counted by one worker, so the highest over all workers is the app's.
func (w *Worker) collectRanking(s sink, a *app) {
	named := w.config.MetricsTopKeys
	ranking := w.rankApp(a, &proto.RankQuery{Limit: new(int32(named))})
	keys := ranking.GetKeys()
	var highest float64
	if len(keys) > 0 {
		highest = rank.KeyRate(keys[0])
	}
	s.gauge("uses_per_second", "Uses of keys that match a rule.", ranking.GetRate()+ranking.GetUnreportedRate(), "app", a.name)
	s.gauge("total_uses_per_second", "Uses of all keys, with a rule or without.", a.ranks.TotalRate(w.now()), "app", a.name)
	s.gauge("top_key_uses_per_second", "The rate of the busiest key.", highest, "app", a.name)

	limited := limitedKeys(a)
	s.gauge("limited_keys", "Keys that are over their rate limit.", float64(len(limited)), "app", a.name)

	// This port shows the keys of an app with a token only to those who have it.
	if a.policy.Load().Tokens != nil {
		return
	}
	for label, k := range byLabel(keys[:min(len(keys), named)]) {
		s.gauge("key_uses_per_second", "The rate of one of the busiest keys.", rank.KeyRate(k), "app", a.name, "key", label)
	}
	for label, k := range byLabel(limited[:min(len(limited), named)]) {
		const name, help = "limited_key_requests_per_second", "The rates of one of the most refused keys."
		refusal := refusedResult
		if k.GetShadow() {
			refusal = shadowResult
		}
		s.gauge(name, help, k.GetAdmitted(), "app", a.name, "key", label, "result", admittedResult)
		s.gauge(name, help, k.GetRefused(), "app", a.name, "key", label, "result", refusal)
	}
}

// The values of the label "result".
const (
	admittedResult = "admitted"
	refusedResult  = "refused"
	shadowResult   = "shadow_refused"
)

// byLabel keeps the first of the keys that are cut to the same label.
func byLabel[K interface{ GetKey() string }](keys []K) map[string]K {
	labelled := map[string]K{}
	for _, k := range slices.Backward(keys) {
		labelled[cutText(k.GetKey(), maxKeyLabel)] = k
	}
	return labelled
}

func (l *appLabel) collect(s sink) {
	counter := func(name, help string, n *atomic.Uint64) { s.counter(name, help, n.Load(), "app", l.Name) }
	gauge := func(name, help string, n int) { s.gauge(name, help, float64(n), "app", l.Name) }

	for o := range numOutcomes {
		s.counter("reports_total", "Reports, by what became of them.", l.stats.outcome(o),
			"app", l.Name, "outcome", o.String())
	}
	pushes := &l.stats.pushes
	counter("pushes_total", "Keys that turned hot and were pushed.", &pushes.Pushed)
	counter("pushes_dropped_total", "Keys that found the push queue full.", &pushes.Dropped)
	counter("pushes_withheld_total", "Keys that would have broken a Java client's frame.", &pushes.Withheld)
	counter("pushes_unremembered_total", "Pushed keys that there was no room to keep for late joiners.",
		&pushes.Unremembered)
	counter("evictions_total", "Keys that were evicted because counter memory was full.", &l.stats.evicted)
	limits := &l.stats.limits
	for result, n := range map[string]*atomic.Uint64{admittedResult: &limits.admitted, refusedResult: &limits.refused, shadowResult: &limits.shadowed} {
		s.counter("limit_requests_total", "Requests for keys with a rate limit.", n.Load(), "app", l.Name, "result", result)
	}
	counter("limit_verdicts_total", "Verdicts on keys that are over their rate limit.", &limits.verdicts)
	gauge("rules", "Rules in force.", l.rules)
	gauge("rule_faults", "Faults in the stored rules that are being worked around.", l.faults)
	gauge("clients", "Connections that have joined the app.", l.Clients)
	gauge("tracked_keys", "Keys being counted.", l.Keys)
	gauge("hot_keys", "Keys that are hot now.", l.HotKeys)
	gauge("app_memory_bytes", "The app's share of counter memory.", int(l.Memory))
}
