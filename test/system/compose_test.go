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
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

// standIn builds an image that holds only a program of this machine, and its libraries.
func standIn(t *testing.T, image, program string) {
	path, err := exec.LookPath(program)
	testkit.Must(t, err)
	libraries, _ := exec.Command("ldd", path).Output() // it fails for a static program
	dir, files := t.TempDir(), map[string]string{"/usr/local/bin/" + program: path}
	for _, library := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
		files[library] = library
	}
	for inside, source := range files {
		run(t, "install", "-D", source, filepath.Join(dir, "root", inside))
	}
	testkit.Must(t, os.WriteFile(filepath.Join(dir, "Dockerfile"), []byte("FROM scratch\nCOPY root /\n"), 0o600))
	run(t, "docker", "build", "-t", image, dir)
}

func TestCompose(t *testing.T) {
	project := fmt.Sprint("hotkey-e2e-", os.Getpid())
	images := map[string]string{"HOTKEY": project, "SHOP": project + "-shop", "ETCD": project + "-etcd", "REDIS": project + "-redis"}
	for name, image := range images {
		t.Setenv(name+"_IMAGE", image)
		t.Cleanup(func() { _ = exec.Command("docker", "rmi", image).Run() })
	}
	run(t, "make", "-C", "../..", "image")
	standIn(t, images["ETCD"], "etcd")
	standIn(t, images["REDIS"], "redis-server")
	publish := func(variable string) string {
		address := testkit.FreeAddress(t)
		_, port, _ := net.SplitHostPort(address)
		t.Setenv(variable, port)
		return address
	}
	shop, console := publish("SHOP_PORT"), "http://"+publish("CONSOLE_PORT")
	tool := []string{"docker", "compose"}
	if exec.Command("docker", "compose", "version").Run() != nil {
		tool = []string{"docker-compose"}
	}
	compose := func(args ...string) string {
		t.Helper()
		return run(t, slices.Concat(tool, []string{"-p", project, "-f", "../../deploy/compose.yaml"}, args)...)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(compose("logs", "--tail", "20"))
		}
		compose("down", "--volumes", "--timeout", "2")
	})
	compose("up", "-d")

	container := func(service string) string { return compose("ps", "-q", service) }
	for _, service := range []string{"worker-1", "worker-2", "worker-3", "console"} {
		id := container(service)
		testkit.Within(t, time.Minute, service+" is healthy, and not root", func() bool {
			return run(t, "docker", "inspect", "-f", "{{.State.Health.Status}} {{.Config.User}}", id) == "healthy 65532:65532"
		})
	}
	metric := func(name string) float64 { return testkit.Metric(t, shop, "hotkey_client_"+name) }
	testkit.Within(t, time.Minute, "the shop has rules and three workers", func() bool { return metric("workers_connected") == 3 && metric("rules") == 2 })
	token := setUpConsole(t, console, compose("logs", "--no-color", "console"))
	served := func(when, prefix string) {
		t.Helper()
		for i := range 6 { // enough for every worker to have some
			url := fmt.Sprintf("http://%s/products/%s%d", shop, prefix, i)
			testkit.Request(t, http.MethodPut, url, when)
			before := metric("cache_hits_total")
			testkit.Eventually(t, when+", a product is served from memory", func() bool {
				for range 10 {
					if status, page := testkit.Get(t, url); page != when {
						t.Fatalf("%s: %d %s", when, status, page)
					}
				}
				return metric("cache_hits_total") > before
			})
		}
	}
	served("at first", "a")
	testkit.Eventually(t, "the console has it", func() bool {
		_, history := testkit.Get(t, console+"/api/v1/history", "Authorization", "Bearer "+token)
		return strings.Contains(history, "sku__a5")
	})

	run(t, "docker", "kill", container("etcd-1"))
	run(t, "docker", "network", "disconnect", project+"_default", container("worker-1"))
	served("with a worker cut off and an etcd member dead", "b")
	second := container("worker-2")
	if run(t, "docker", "stop", second); run(t, "docker", "inspect", "-f", "{{.State.ExitCode}}", second) != "0" {
		t.Error("a stopped worker did not exit with 0")
	}
	served("with one worker left", "c")
}

func TestArchivesAndClonesRunTheDemo(t *testing.T) {
	dist, unpacked, clone, bin := t.TempDir(), t.TempDir(), t.TempDir(), t.TempDir()
	run(t, "make", "-C", "../..", "dist", "DIST="+dist, "VERSION=test")
	if checked := run(t, "sh", "-c", `cd "$0" && sha256sum -c SHA256SUMS`, dist); strings.Count(checked, ": OK") != 4 {
		t.Errorf("the checksums cover\n%s", checked)
	}
	name := "hotkey-test-" + runtime.GOOS + "-" + runtime.GOARCH
	run(t, "tar", "-C", unpacked, "-xf", filepath.Join(dist, name+".tar.gz"))
	run(t, "git", "clone", "--quiet", "../..", clone)
	run(t, "env", "GOBIN="+bin, "make", "-C", clone, "install")
	for _, dir := range []string{filepath.Join(unpacked, name), bin} {
		demo := launch(t, filepath.Join(dir, "hotkey"), "dev", "--demo", "--data-dir", "data", "--etcd-listen", "127.0.0.1:0", "--console", "127.0.0.1:0")
		demo.output.Await(t, "HOT")
		if _, page := testkit.Get(t, regexp.MustCompile(`console +(\S+)`).FindStringSubmatch(demo.output.String())[1]); !strings.Contains(page, "/apps/demo") {
			t.Errorf("the console shows %s", page)
		}
		testkit.Must(t, demo.Process.Signal(os.Interrupt))
		testkit.Must(t, demo.wait())
	}
}
