package system

import (
	"encoding/csv"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

// A getServer is something that answers GET, and the process whose time is measured.
type getServer struct {
	name    string
	address string
	pid     int
}

// BenchmarkProxy drives Redis, twemproxy if it is installed, and the proxy with redis-benchmark. It needs Linux.
func BenchmarkProxy(b *testing.B) {
	servers, _ := startGetServers(b)
	for _, keys := range []struct {
		name  string
		count int
	}{{"cold", 1_000_000}, {"hot1", 1}, {"hot10", 10}, {"hot100", 100}} {
		for _, load := range []struct {
			name                        string
			connections, pipeline, gets int
		}{{"P1", 50, 1, 150_000}, {"P16", 50, 16, 1_500_000}, {"latency", 1, 1, 20_000}} {
			flags := strings.Fields(fmt.Sprint("-r ", keys.count, " -c ", load.connections, " -P ", load.pipeline))
			for _, server := range servers {
				b.Run(keys.name+"/"+load.name+"/"+server.name, func(b *testing.B) {
					measureGets(b, server, load.gets, flags)
				})
			}
		}
	}
}

// BenchmarkProxyWhileObserved is BenchmarkProxy's pipelines while "hotkey top" is running.
func BenchmarkProxyWhileObserved(b *testing.B) {
	servers, etcd := startGetServers(b)
	top := process.Launch(b, "hotkey", "top", "shop", "--group", "family", "--etcd", etcd)
	ours := servers[len(servers)-1]
	testkit.Eventually(b, "the sample has begun", func() bool {
		runRedisBenchmark(b, ours, "-t", "get", "-r", "100", "-n", "20000")
		return strings.Contains(top.Output.String(), "key:*")
	})

	for _, keys := range []string{"1000000", "10"} {
		b.Run(keys, func(b *testing.B) { measureGets(b, ours, 1_500_000, []string{"-r", keys, "-c", "50", "-P", "16"}) })
	}
}

// startGetServers returns the proxy last, and the URL of its etcd.
func startGetServers(b *testing.B) ([]getServer, string) {
	redis := testkit.StartRedis(b)
	servers := []getServer{{name: "redis", address: redis.Address, pid: redis.PID()}}
	runRedisBenchmark(b, servers[0], "-t", "set", "-r", "100", "-n", "5000")

	if _, err := exec.LookPath("nutcracker"); err == nil {
		address := testkit.FreeAddress(b)
		config := fmt.Sprintf("pool:\n  listen: %s\n  redis: true\n  servers:\n    - %s:1\n", address, redis.Address)
		host, port, _ := net.SplitHostPort(testkit.FreeAddress(b))
		twemproxy := process.Launch(b, "nutcracker", "-c", process.File(b, config), "-a", host, "-s", port, "-o", "/dev/stderr")
		twemproxy.Output.Await(b, "started")
		servers = append(servers, getServer{name: "twemproxy", address: address, pid: twemproxy.PID()})
	}

	etcd := testkit.StartEtcd(b)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("key:", 2, 50, 600)+"]")
	startWorker(b, etcd.URL)
	address, status := testkit.FreeAddress(b), testkit.FreeAddress(b)
	proxy := process.Launch(b, "hotkey", "proxy", "--app", "shop", "--etcd", etcd.URL,
		"--redis", redis.URL(), "--listen", address, "--http", status)
	proxy.Output.Await(b, "CLIENT TRACKING")

	// The first hundred keys turn hot. They are too few to matter among the million.
	ours := getServer{name: "hotkey", address: address, pid: proxy.PID()}
	testkit.Eventually(b, "the keys are hot", func() bool {
		runRedisBenchmark(b, ours, "-t", "get", "-r", "100", "-n", "20000")
		return testkit.Metric(b, status, "hotkey_client_hot_keys") == 100
	})
	return append(servers, ours), etcd.URL
}

func measureGets(b *testing.B, server getServer, gets int, flags []string) {
	var result map[string]float64
	before := cpuTime(b, server.pid)
	for b.Loop() {
		result = runRedisBenchmark(b, server, append(flags, "-t", "get", "-n", strconv.Itoa(gets))...)
	}
	used := cpuTime(b, server.pid) - before

	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(b.N*gets)/used.Seconds(), "GETs/CPU-s")
	b.ReportMetric(1000*result["p50_latency_ms"], "p50-µs")
	b.ReportMetric(1000*result["p99_latency_ms"], "p99-µs")
}

// runRedisBenchmark returns the figures by the names of their columns.
func runRedisBenchmark(b *testing.B, server getServer, flags ...string) map[string]float64 {
	if _, err := exec.LookPath("redis-benchmark"); err != nil {
		testkit.Missing(b, "redis-benchmark")
	}
	host, port, _ := net.SplitHostPort(server.address)
	output := process.Run(b, append([]string{"redis-benchmark", "--csv", "-h", host, "-p", port}, flags...)...)
	rows, err := csv.NewReader(strings.NewReader(output)).ReadAll()
	if err != nil || len(rows) != 2 {
		b.Fatalf("redis-benchmark printed %q", output)
	}

	figures := map[string]float64{}
	for i, name := range rows[0] {
		figures[name], _ = strconv.ParseFloat(rows[1][i], 64) // the first column is the test's name
	}
	return figures
}

// cpuTime returns the time that a process has spent in user mode and in the kernel.
func cpuTime(b *testing.B, pid int) time.Duration {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	testkit.Must(b, err)
	const userTicks, tick = 13, 10 * time.Millisecond
	var user, system time.Duration
	fields := strings.Fields(string(stat))[userTicks:]
	_, err = fmt.Sscan(fields[0]+" "+fields[1], &user, &system)
	testkit.Must(b, err)
	return (user + system) * tick
}
