package serve

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestProbesAreToldTheStateFirst(t *testing.T) {
	well := Monitoring{Readiness: func() ([]string, error) { return []string{"rules: 1", "workers: 2"}, nil }}
	unwell := Monitoring{
		Health:    func() error { return errors.New("stuck") },
		Readiness: func() ([]string, error) { return []string{"rules: 0"}, errors.New("stopping") },
	}
	for _, c := range []struct {
		server Monitoring
		path   string
		status int
		body   string
	}{
		{server: well, path: "/healthz", status: http.StatusOK, body: "ok\n"},
		{server: well, path: "/readyz", status: http.StatusOK, body: "ready\nrules: 1\nworkers: 2\n"},
		{server: unwell, path: "/healthz", status: http.StatusServiceUnavailable, body: "stuck\n"},
		{server: unwell, path: "/readyz", status: http.StatusServiceUnavailable, body: "stopping\nrules: 0\n"},
	} {
		answer := httptest.NewRecorder()
		c.server.Mux().ServeHTTP(answer, httptest.NewRequestWithContext(t.Context(), http.MethodGet, c.path, nil))
		if answer.Code != c.status || answer.Body.String() != c.body {
			t.Errorf("%s answers %d %q, want %d %q", c.path, answer.Code, answer.Body, c.status, c.body)
		}
	}
}
