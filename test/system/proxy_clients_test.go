package system

import (
	"net"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

// debianPython sees Debian's packages, which another python3 in the PATH may not.
const debianPython = "/usr/bin/python3"

func requirePython(t *testing.T) {
	t.Helper()
	if exec.Command(debianPython, "-c", "import redis").Run() != nil {
		testkit.Missing(t, "Debian's package python3-redis")
	}
}

// runClientCases runs a script from testdata against a proxy, once for each of the cases that
// both scripts have, and for each of more. The cases take turns, as they count what Redis sees.
func runClientCases(t *testing.T, interpreter, script string, more ...string) {
	const password = "the-password"
	redis := testkit.StartRedis(t, "--requirepass", password)
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("k", 2, 5, 600)+"]")
	startWorker(t, etcd.URL)

	// No reply grows too old here, so only an invalidation can end one.
	p := startProxy(t, etcd.URL, redis.URL(), "--redis-password-file", process.File(t, password), "--max-age", "10m")
	p.await(t, ": tracked", "rules: 1", "1 of 1 connected")
	_, port, err := net.SplitHostPort(p.address)
	testkit.Must(t, err)

	common := []string{
		"pipeline", "transaction", "script", "pubsub", "blocking_pop", "select", "login", "read_your_writes", "offload",
	}
	for _, name := range slices.Concat(common, more) {
		t.Run(name, func(t *testing.T) {
			process.Run(t, interpreter, filepath.Join("testdata", script), name, port, redis.Port, password)
		})
	}
	p.Stop()
}

func TestProxyServesPython(t *testing.T) {
	t.Parallel()
	requirePython(t)
	runClientCases(t, debianPython, "proxy_client.py", "other_writer")
}

func TestProxyServesPHP(t *testing.T) {
	t.Parallel()
	if exec.Command("php", "--ri", "redis").Run() != nil {
		testkit.Missing(t, "Debian's packages php-cli and php-redis")
	}
	runClientCases(t, "php", "proxy_client.php", "offload_with_a_connection_per_read")
}

func TestProxyRunsThePythonExample(t *testing.T) {
	t.Parallel()
	requirePython(t)
	example := filepath.Join(root, "examples", "python")
	redis := testkit.StartRedis(t)
	etcd := testkit.StartEtcd(t)
	process.Run(t, "hotkey", "rules", "set", "shop", filepath.Join(example, "rules.yaml"), "--etcd", etcd.URL)
	startWorker(t, etcd.URL)
	p := startProxy(t, etcd.URL, redis.URL())
	p.await(t, ": tracked", "rules: 1", "1 of 1 connected")

	output := process.Run(t, debianPython, filepath.Join(example, "prices.py"), "redis://"+p.address)
	if !regexp.MustCompile(`price 30: Redis saw \d\d? of 5000 reads\nprice 25$`).MatchString(output) {
		t.Errorf("the example printed:\n%s", output)
	}
}
