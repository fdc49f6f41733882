// Package system tests hotkey as it is deployed: real processes, signals and containers.
package system

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
)

// TestMain builds hotkey and etcd, and puts them first in the PATH.
func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "hotkey-system")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	build := exec.Command("go", "build", "-trimpath", "-o", dir, "../../cmd/hotkey", "../cmd/etcd")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v\n%s", err, out))
	}
	if err := os.Setenv("PATH", dir+string(filepath.ListSeparator)+os.Getenv("PATH")); err != nil {
		panic(err)
	}
	m.Run()
}

// A process runs until the test ends.
type process struct {
	*exec.Cmd
	output *testkit.Buffer
	wait   func() error
}

func launch(t *testing.T, command ...string) process {
	t.Helper()
	p := process{Cmd: exec.CommandContext(t.Context(), command[0], command[1:]...), output: new(testkit.Buffer)}
	p.Stdout, p.Stderr, p.Dir = p.output, p.output, t.TempDir()
	testkit.Must(t, p.Start())
	p.wait = sync.OnceValue(p.Wait)
	t.Cleanup(func() {
		if _ = p.wait(); t.Failed() {
			text := p.output.String()
			t.Logf("%q printed:\n%s", command, text[max(0, len(text)-3000):])
		}
	})
	return p
}

// run returns what a command prints, and ends the test if it fails.
func run(t *testing.T, command ...string) string {
	t.Helper()
	cmd, stderr := exec.Command(command[0], command[1:]...), new(strings.Builder)
	cmd.Stderr = stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%q: %v\n%s%s", command, err, out, stderr)
	}
	return strings.TrimSpace(string(out))
}

type workerProcess struct {
	process
	t             *testing.T
	address, http string
}

// startWorker waits until the worker is ready. wrapper, if any, is a command that runs the worker's.
func startWorker(t *testing.T, etcd string, flags []string, wrapper ...string) workerProcess {
	t.Helper()
	w := workerProcess{t: t, address: testkit.FreeAddress(t), http: testkit.FreeAddress(t)}
	w.process = launch(t, slices.Concat(wrapper, []string{"hotkey", "worker", "--etcd", etcd, "--listen", w.address, "--http", w.http}, flags)...)
	testkit.Eventually(t, "the worker is ready", func() bool { status, _ := testkit.Get(t, "http://"+w.http+"/readyz"); return status == http.StatusOK })
	return w
}

func (w workerProcess) metric(name string, labels ...string) float64 {
	w.t.Helper()
	return testkit.Metric(w.t, w.http, name, labels...)
}

func (w workerProcess) signal(s os.Signal) { testkit.Must(w.t, w.Process.Signal(s)) }

// startClient returns a ready client of app shop.
func startClient(t *testing.T, config client.Config) *client.Client {
	t.Helper()
	config.App, config.Logger = "shop", slog.New(slog.DiscardHandler)
	c, err := client.New(t.Context(), config)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	ctx, cancel := context.WithTimeout(t.Context(), testkit.Timeout)
	defer cancel()
	testkit.Must(t, c.WaitReady(ctx))
	return c
}

// allHot uses twenty keys, enough for every worker to have some, and says whether they are all hot.
func allHot(c *client.Client, prefix string) bool {
	all := true
	for i := range 20 {
		all = c.IsHot(fmt.Sprint(prefix, i)) && all
	}
	return all
}
