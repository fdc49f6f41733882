// Package cluster runs real workers inside a test. It serves this project's own
// tests, and is no part of its API.
package cluster

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/worker"
)

// A Worker runs until Stop or the end of the test.
type Worker struct {
	*worker.Worker
	Log  *testkit.Buffer
	Stop func()

	t testing.TB
}

// Launch starts a worker on loopback without waiting for it.
func Launch(t testing.TB, etcd *testkit.Etcd, config worker.Config) *Worker {
	t.Helper()
	log := new(testkit.Buffer)
	if config.Etcd.Endpoints == nil {
		config.Etcd = etcd.Config()
	}
	config.Listen = cmp.Or(config.Listen, "127.0.0.1:0")
	config.HTTP = "127.0.0.1:0"
	config.Logger = slog.New(slog.NewTextHandler(log, nil))
	config.Loops = cmp.Or(config.Loops, 2)
	config.DrainTimeout = cmp.Or(config.DrainTimeout, time.Millisecond)
	w, err := worker.New(config)
	testkit.Must(t, err)

	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- w.Run(ctx) }()
	stop := sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("the worker ended with %v", err)
		}
	})
	t.Cleanup(func() {
		stop()
		if t.Failed() {
			t.Logf("worker %s logged:\n%s", w.Address(), log)
		}
	})
	return &Worker{Worker: w, Log: log, Stop: stop, t: t}
}

// Start starts a worker and waits until it is ready.
func Start(t testing.TB, etcd *testkit.Etcd, config worker.Config) *Worker {
	t.Helper()
	w := Launch(t, etcd, config)
	select {
	case <-w.Ready():
	case <-time.After(testkit.Timeout):
		t.Fatal("the worker did not become ready")
	}
	return w
}

// Join connects a peer.
func (w *Worker) Join(app string) *testkit.Peer {
	w.t.Helper()
	return testkit.Join(w.t, w.Address(), app)
}

// Metric is testkit.Metric for the metric hotkey_NAME.
func (w *Worker) Metric(name string, labels ...string) float64 {
	w.t.Helper()
	return testkit.Metric(w.t, w.HTTPAddress(), "hotkey_"+name, labels...)
}

// Await waits until a metric has this value.
func (w *Worker) Await(want float64, name string, labels ...string) {
	w.t.Helper()
	what := fmt.Sprintf("%s%v is %v", name, labels, want)
	testkit.Eventually(w.t, what, func() bool { return w.Metric(name, labels...) == want })
}

// Rule returns one rule in JSON, for the keys that start with prefix.
func Rule(prefix string, interval, threshold, duration int) string {
	const format = `{"key":%q,"prefix":true,"interval":%d,"threshold":%d,"duration":%d}`
	return fmt.Sprintf(format, prefix, interval, threshold, duration)
}
