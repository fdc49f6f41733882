// Package system tests hotkey as it is deployed: real processes, signals and containers.
package system

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

// root is the top of the repository.
const root = "../.."

// TestMain builds hotkey and the tests' own programs, and puts them first in the PATH.
func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "hotkey-system")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()

	build := exec.Command("go", "build", "-trimpath", "-o", dir, "../../cmd/hotkey", "../cmd/etcd", "../cmd/reader")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v\n%s", err, out))
	}
	if err := os.Setenv("PATH", dir+string(filepath.ListSeparator)+os.Getenv("PATH")); err != nil {
		panic(err)
	}

	m.Run()
}

// window is the interval of shopRules.
const window = 2 * time.Second

// shopRules makes a key that starts with "k" hot for 8 s, after five uses within the window.
func shopRules() string {
	return "[" + cluster.Rule("k", int(window/time.Second), 5, 8) + "]"
}

// startShop returns an etcd in which app "shop" has shopRules.
func startShop(t *testing.T) *testkit.Etcd {
	t.Helper()
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", shopRules())
	return etcd
}

// startWorker returns a ready worker.
func startWorker(t testing.TB, etcd string, flags ...string) *process.Worker {
	t.Helper()
	return process.StartWorker(t, []string{"hotkey"}, etcd, flags...)
}

// startClient returns a ready client of app "shop".
func startClient(t *testing.T, config client.Config) *client.Client {
	t.Helper()
	config.App = "shop"
	config.Logger = slog.New(slog.DiscardHandler)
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
		if !c.IsHot(fmt.Sprint(prefix, i)) {
			all = false
		}
	}
	return all
}
