//go:build e2e

package system

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

// standIn builds an image that holds only an installed program, and its libraries.
func standIn(t *testing.T, image, program string) {
	path, err := exec.LookPath(program)
	testkit.Must(t, err)
	files := map[string]string{"/usr/local/bin/" + program: path}
	libraries, _ := exec.Command("ldd", path).Output() // It fails for a static program, which needs none.
	for _, library := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
		files[library] = library
	}

	dir := t.TempDir()
	for inside, source := range files {
		process.Run(t, "install", "-D", source, filepath.Join(dir, "root", inside))
	}
	testkit.Must(t, os.WriteFile(filepath.Join(dir, "Dockerfile"), []byte("FROM scratch\nCOPY root /\n"), 0o600))
	process.Run(t, "docker", "build", "-t", image, dir)
}

// buildImages builds the images that compose.yaml names, and points its variables at them.
func buildImages(t *testing.T, project string) {
	images := map[string]string{
		"HOTKEY_IMAGE": project,
		"SHOP_IMAGE":   project + "-shop",
		"ETCD_IMAGE":   project + "-etcd",
		"REDIS_IMAGE":  project + "-redis",
	}
	for variable, image := range images {
		t.Setenv(variable, image)
		t.Cleanup(func() { _ = exec.Command("docker", "rmi", image).Run() })
	}

	process.Run(t, "make", "-C", root, "image")
	standIn(t, images["ETCD_IMAGE"], "etcd")
	standIn(t, images["REDIS_IMAGE"], "redis-server")
}

// publish sets one of compose.yaml's variables to a free port, and returns that port's address.
func publish(t *testing.T, variable string) string {
	address := testkit.FreeAddress(t)
	_, port, err := net.SplitHostPort(address)
	testkit.Must(t, err)
	t.Setenv(variable, port)
	return address
}

// composeUp runs compose.yaml until the test ends. It returns a function that runs other Compose commands.
func composeUp(t *testing.T, project string) func(args ...string) string {
	tool := []string{"docker", "compose"}
	if exec.Command("docker", "compose", "version").Run() != nil {
		tool = []string{"docker-compose"}
	}
	flags := []string{"-p", project, "-f", filepath.Join(root, "deploy", "compose.yaml")}
	compose := func(args ...string) string {
		t.Helper()
		return process.Run(t, slices.Concat(tool, flags, args)...)
	}

	t.Cleanup(func() {
		if t.Failed() {
			t.Log(compose("logs", "--tail", "20"))
		}
		compose("down", "--volumes", "--timeout", "2")
	})
	compose("up", "-d")
	return compose
}

// requireServedFromMemory writes new products, and reads each until the shop has it in its cache.
func requireServedFromMemory(t *testing.T, shop, when, prefix string) {
	t.Helper()
	cacheHits := func() float64 { return testkit.Metric(t, shop, "hotkey_client_cache_hits_total") }

	// Six products are enough for every worker to have some.
	for i := range 6 {
		url := fmt.Sprintf("http://%s/products/%s%d", shop, prefix, i)
		testkit.Request(t, http.MethodPut, url, when)
		before := cacheHits()
		testkit.Eventually(t, when+", a product is served from memory", func() bool {
			for range 10 {
				if status, page := testkit.Get(t, url); page != when {
					t.Fatalf("%s: %d %s", when, status, page)
				}
			}
			return cacheHits() > before
		})
	}
}

// requireProxyCaches reads a product through the proxy until Redis no longer sees the reads, and then changes it.
func requireProxyCaches(t *testing.T, proxy, shop string) {
	t.Helper()
	const key = "sku__proxied"
	getCalls := func() string {
		return regexp.MustCompile(`cmdstat_get:calls=\d+`).FindString(redisCLI(t, proxy, "INFO", "commandstats"))
	}
	awaitCached := func(want string) {
		testkit.Eventually(t, "the proxy serves "+want+" from memory", func() bool {
			before := getCalls()
			replies := redisCLI(t, proxy, "-r", "50", "GET", key)
			if !slices.Equal(strings.Fields(replies), slices.Repeat([]string{want}, 50)) {
				t.Fatalf("read %q, want %s each time", replies, want)
			}
			return before != "" && getCalls() == before
		})
	}

	redisCLI(t, proxy, "SET", key, "first")
	awaitCached("first")
	redisCLI(t, proxy, "SET", key, "second")
	awaitCached("second")

	// The shop writes to Redis directly. The wait is well below --max-age.
	testkit.Request(t, http.MethodPut, "http://"+shop+"/products/proxied", "third")
	testkit.Within(t, 3*time.Second, "the proxy sees the shop's write", func() bool {
		return redisCLI(t, proxy, "GET", key) == "third"
	})
}

// requireThrottled floods the shop as one user until the limit refuses that user, and no other.
func requireThrottled(t *testing.T, shop string) {
	t.Helper()
	isRefused := func(user string) bool {
		status, _ := testkit.Get(t, "http://"+shop+"/products/throttled", "X-User", user)
		return status == http.StatusTooManyRequests
	}
	testkit.Eventually(t, "the scraper is refused", func() bool {
		return slices.ContainsFunc(slices.Repeat([]string{"scraper"}, 50), isRefused)
	})
	if isRefused("customer") {
		t.Error("a customer was refused along with the scraper")
	}
}

func TestCompose(t *testing.T) {
	project := fmt.Sprint("hotkey-e2e-", os.Getpid())
	buildImages(t, project)
	shop := publish(t, "SHOP_PORT")
	console := "http://" + publish(t, "CONSOLE_PORT")
	proxy := publish(t, "PROXY_PORT")
	compose := composeUp(t, project)

	container := func(service string) string { return compose("ps", "-q", service) }
	for _, service := range []string{"worker-1", "worker-2", "worker-3", "console", "proxy"} {
		id := container(service)
		testkit.Within(t, time.Minute, service+" is healthy, and not root", func() bool {
			state := process.Run(t, "docker", "inspect", "-f", "{{.State.Health.Status}} {{.Config.User}}", id)
			return state == "healthy 65532:65532"
		})
	}
	metric := func(name string) float64 { return testkit.Metric(t, shop, "hotkey_client_"+name) }
	testkit.Within(t, time.Minute, "the shop has rules and three workers", func() bool {
		return metric("workers_connected") == 3 && metric("rules") == 2
	})

	token := process.SetUpConsole(t, console, compose("logs", "--no-color", "console"))
	requireServedFromMemory(t, shop, "at first", "a")
	testkit.Eventually(t, "the console has it", func() bool {
		_, history := testkit.Get(t, console+"/api/v1/history", "Authorization", "Bearer "+token)
		return strings.Contains(history, "sku__a5")
	})

	requireProxyCaches(t, proxy, shop)
	requireThrottled(t, shop)

	process.Run(t, "docker", "kill", container("etcd-1"))
	process.Run(t, "docker", "network", "disconnect", project+"_default", container("worker-1"))
	requireServedFromMemory(t, shop, "with a worker cut off and an etcd member dead", "b")

	second := container("worker-2")
	process.Run(t, "docker", "stop", second)
	if process.Run(t, "docker", "inspect", "-f", "{{.State.ExitCode}}", second) != "0" {
		t.Error("a stopped worker did not exit with 0")
	}
	requireServedFromMemory(t, shop, "with one worker left", "c")
}
