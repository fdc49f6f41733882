package worker

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/pprof"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/hotkey/hotkey/internal/registry"
)

// handler serves the HTTP port, which changes nothing.
func (w *Worker) handler() http.Handler {
	metrics := prometheus.NewRegistry()
	metrics.MustRegister(
		prometheus.CollectorFunc(w.collect),
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", w.serveHealth)
	mux.HandleFunc("GET /readyz", w.serveReadiness)
	mux.HandleFunc("GET /hotkeys", w.serveHotKeys)
	mux.HandleFunc("GET /{$}", func(out http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintln(out, "hotkey worker: /healthz /readyz /metrics /hotkeys /hotkeys?app=APP")
	})
	if w.config.Pprof {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	return mux
}

func (w *Worker) serveHealth(out http.ResponseWriter, _ *http.Request) {
	if slices.ContainsFunc(w.loops, (*loop).stuck) {
		http.Error(out, "an event loop is stuck", http.StatusServiceUnavailable)
		return
	}
	_, _ = fmt.Fprintln(out, "ok")
}

// unready says why the worker is not ready. Losing etcd later is no reason: it works on.
func (w *Worker) unready() string {
	select {
	case <-w.ready:
	default:
		return "waiting for etcd"
	}
	if w.leaving.Load() {
		return "stopping"
	}
	return ""
}

func (w *Worker) serveReadiness(out http.ResponseWriter, _ *http.Request) {
	out.Header().Set("Content-Type", "text/plain; charset=utf-8")
	state := w.unready()
	if state != "" {
		out.WriteHeader(http.StatusServiceUnavailable)
	}
	_, _ = fmt.Fprintln(out, cmp.Or(state, "ready"))
	if since, err := w.follower.Stale(); err != nil {
		_, _ = fmt.Fprintf(out, "stale for %v: %v\n", since.Round(time.Second), err)
	}
}

type listedKey struct {
	App   string    `json:"app"`
	Key   string    `json:"key"`
	Type  string    `json:"type"`
	Count int64     `json:"count"`
	Rule  string    `json:"rule"`
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
}

// serveHotKeys lists the keys of ?app=, or of every app that the bearer token, if any, may see.
func (w *Worker) serveHotKeys(out http.ResponseWriter, r *http.Request) {
	token := registry.HashToken(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "))
	only := r.URL.Query().Get("app")

	keys := []listedKey{}
	for _, a := range w.apps.all() {
		if only != "" && a.name != only {
			continue
		}
		if a.policy.Load().Tokens.Admits(token) {
			keys = append(keys, listHotKeys(a)...)
		} else if only != "" {
			out.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(out, "this app has a token; send it as Authorization: Bearer TOKEN", http.StatusUnauthorized)
			return
		}
	}
	slices.SortFunc(keys, func(a, b listedKey) int {
		return cmp.Or(cmp.Compare(a.App, b.App), cmp.Compare(a.Key, b.Key))
	})

	out.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(out).Encode(keys) // only the connection can fail
}

func listHotKeys(a *app) (keys []listedKey) {
	for _, h := range a.broadcaster.HotKeys(time.Now()) {
		keys = append(keys, listedKey{
			App:   a.name,
			Key:   h.Key,
			Type:  h.Type.String(),
			Count: h.Count,
			Rule:  h.Rule.Key,
			Since: h.Since,
			Until: h.Until(),
		})
	}
	return keys
}
