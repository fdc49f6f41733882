package worker

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/pprof"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/serve"
)

// handler serves the HTTP port, which changes nothing.
func (w *Worker) handler() http.Handler {
	mux := serve.Monitoring{
		Index:      "hotkey worker: /healthz /readyz /metrics /hotkeys /hotkeys?app=APP",
		Collectors: []prometheus.Collector{prometheus.CollectorFunc(w.collect)},
		Health:     w.health,
		Readiness:  w.readiness,
	}.Mux()
	mux.HandleFunc("GET /hotkeys", w.serveHotKeys)
	if w.config.Pprof {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	return mux
}

func (w *Worker) health() error {
	if slices.ContainsFunc(w.loops, (*loop).stuck) {
		return errors.New("an event loop is stuck")
	}
	return nil
}

// unready says why the worker is not ready. Losing etcd later is no reason: it works on.
func (w *Worker) unready() error {
	select {
	case <-w.ready:
	default:
		return errors.New("waiting for etcd")
	}
	if w.leaving.Load() {
		return errors.New("stopping")
	}
	return nil
}

func (w *Worker) readiness() (details []string, err error) {
	if since, err := w.follower.Stale(); err != nil {
		details = append(details, fmt.Sprintf("stale for %v: %v", since.Round(time.Second), err))
	}
	err = w.unready()
	if err == nil && !w.registered.Load() {
		details = append(details, "not listed in etcd; the log says why")
	}
	return details, err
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
			Rule:  h.Rule.Name(),
			Since: h.Since,
			Until: h.Until(),
		})
	}
	return keys
}
