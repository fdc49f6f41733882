package process

import (
	"net/http"
	"slices"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
)

// A Worker is a running "hotkey worker".
type Worker struct {
	*Process
	Address string // for clients
	HTTP    string // for health, metrics and hot keys
}

// StartWorker starts a worker on loopback and waits until it is ready.
// The hotkey argument is the binary, after any command that is to run it.
func StartWorker(t testing.TB, hotkey []string, etcd string, flags ...string) *Worker {
	t.Helper()
	w := &Worker{Address: testkit.FreeAddress(t), HTTP: testkit.FreeAddress(t)}
	args := []string{"worker", "--etcd", etcd, "--listen", w.Address, "--http", w.HTTP}
	w.Process = Launch(t, slices.Concat(hotkey, args, flags)...)

	testkit.Eventually(t, "the worker is ready", func() bool {
		status, _ := testkit.Get(t, "http://"+w.HTTP+"/readyz")
		return status == http.StatusOK
	})
	return w
}

// Metric is testkit.Metric for this worker.
func (w *Worker) Metric(name string, labels ...string) float64 {
	w.t.Helper()
	return testkit.Metric(w.t, w.HTTP, name, labels...)
}
