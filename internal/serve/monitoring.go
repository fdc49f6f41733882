package serve

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Monitoring is what a server tells probes and Prometheus on its HTTP port.
type Monitoring struct {
	// Index is the text at "/", which names the server and its routes.
	Index string
	// Collectors are served along with Go's and the process's own.
	Collectors []prometheus.Collector
	// Health returns why the process should be restarted. If Health is nil, there is never a reason.
	Health func() error
	// Readiness returns lines for people, and an error if the server should be sent no traffic.
	Readiness func() (details []string, err error)
}

// Mux returns the routes /, /metrics, /healthz and /readyz.
func (m Monitoring) Mux() *http.ServeMux {
	metrics := prometheus.NewRegistry()
	metrics.MustRegister(m.Collectors...)
	metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /{$}", func(out http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintln(out, m.Index)
	})
	mux.HandleFunc("GET /healthz", func(out http.ResponseWriter, _ *http.Request) {
		var err error
		if m.Health != nil {
			err = m.Health()
		}
		answerProbe(out, "ok", nil, err)
	})
	mux.HandleFunc("GET /readyz", func(out http.ResponseWriter, _ *http.Request) {
		details, err := m.Readiness()
		answerProbe(out, "ready", details, err)
	})
	return mux
}

// answerProbe writes the state, or else err, on the first line, and the details below it.
func answerProbe(out http.ResponseWriter, state string, details []string, err error) {
	out.Header().Set("Content-Type", "text/plain; charset=utf-8")
	out.Header().Set("X-Content-Type-Options", "nosniff")
	if err != nil {
		out.WriteHeader(http.StatusServiceUnavailable)
		state = err.Error()
	}
	lines := append([]string{state}, details...)
	_, _ = fmt.Fprintln(out, strings.Join(lines, "\n"))
}
