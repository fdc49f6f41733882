// Package clientprom exports a hotkey client's statistics to Prometheus. It is
// a package of its own so that the client does not depend on Prometheus.
package clientprom

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/hotkey/hotkey/client"
)

// NewCollector returns a collector of c's statistics, labelled with its app.
func NewCollector(c *client.Client) prometheus.Collector {
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		s := c.Stats()
		put := func(kind prometheus.ValueType, name, help string, value float64) {
			desc := prometheus.NewDesc("hotkey_client_"+name, help, nil, prometheus.Labels{"app": s.App})
			out <- prometheus.MustNewConstMetric(desc, kind, value)
		}

		const counter = prometheus.CounterValue
		put(counter, "uses_total", "Uses of keys that match a rule.", float64(s.Uses))
		put(counter, "hot_hits_total", "Uses that found their key hot.", float64(s.HotHits))
		put(counter, "cache_hits_total", "Cache reads that did not load.", float64(s.CacheHits))
		put(counter, "loads_total", "Calls of a load function.", float64(s.Loads))
		put(counter, "dropped_uses_total", "Uses that were not reported.", float64(s.DroppedUses))
		put(counter, "dropped_keys_total", "Pushes ignored because MaxHotKeys were hot.", float64(s.DroppedKeys))
		put(counter, "dropped_changes_total", "Changes that OnChange was too slow for.", float64(s.DroppedChanges))
		put(counter, "gap_drops_total", "Values dropped because an invalidation may have been missed.", float64(s.GapDrops))
		put(counter, "limit_admitted_total", "Requests that were within their limit.", float64(s.Admitted))
		put(counter, "limit_refused_total", "Requests that were refused.", float64(s.Refused))
		put(counter, "limit_shadow_refused_total", "Requests that a shadow limit would have refused.", float64(s.ShadowRefused))

		const gauge = prometheus.GaugeValue
		put(gauge, "hot_keys", "Keys that are hot now.", float64(s.HotKeys))
		put(gauge, "rules", "Rules in force.", float64(s.Rules))
		put(gauge, "workers", "Workers that should be connected.", float64(s.Workers))
		put(gauge, "workers_connected", "Workers that are connected.", float64(s.Connected))
		put(gauge, "etcd_stale_seconds", "For how long etcd has not been followed; 0 if it is.", s.EtcdStale.Seconds())
	})
}
