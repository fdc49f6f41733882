//go:build faults

package system

import (
	"crypto/rand"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

func TestTheCollectorKnowsTheContainersLimit(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" || exec.Command("docker", "info").Run() != nil {
		testkit.Missing(t, "Docker on Linux")
	}
	binary, err := exec.LookPath("hotkey")
	testkit.Must(t, err)
	image := "hotkey-limit-" + strings.ToLower(rand.Text())
	process.Run(t, "sh", "-c", `tar -C "$1" -c hotkey | docker import - "$2"`, "sh", filepath.Dir(binary), image)
	t.Cleanup(func() { process.Run(t, "docker", "rmi", image) })

	etcd := startShop(t)
	redis := testkit.StartRedis(t)
	start := func(dockerFlags []string, args ...string) (container, address string) {
		address = testkit.FreeAddress(t)
		container = process.Run(t, slices.Concat(
			[]string{"docker", "run", "--detach", "--network", "host", "--memory", "256m"}, dockerFlags,
			[]string{image, "/hotkey"}, args,
			[]string{"--etcd", etcd.URL, "--listen", "127.0.0.1:0", "--http", address},
		)...)
		t.Cleanup(func() { process.Run(t, "docker", "rm", "--force", container) })
		return container, address
	}
	// Memory outside Go takes a little off the limit.
	awaitLimit := func(address string, want float64) {
		t.Helper()
		testkit.Eventually(t, "the collector has its limit", func() bool {
			got := testkit.Metric(t, address, "go_gc_gomemlimit_bytes") / (1 << 20)
			return got > want-8 && got <= want
		})
	}

	proxy, proxyHTTP := start(nil, "proxy", "--app", "shop", "--redis", redis.URL())
	_, workerHTTP := start(nil, "worker")
	_, explicitHTTP := start([]string{"--env", "GOMEMLIMIT=100MiB"}, "worker")
	awaitLimit(proxyHTTP, 192)
	awaitLimit(workerHTTP, 192)

	process.Run(t, "docker", "update", "--memory", "128m", proxy)
	awaitLimit(proxyHTTP, 96)
	awaitLimit(explicitHTTP, 100)
}
