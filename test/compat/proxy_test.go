//go:build compat

package compat

import (
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

// A proxy is a running "hotkey proxy" for app "shop".
type proxy struct {
	name    string
	address string // for clients
	http    string
}

// startProxy starts a proxy whose replies outlast the test, unless something drops them.
func startProxy(t *testing.T, v version, etcd, redisURL string, flags ...string) proxy {
	t.Helper()
	p := proxy{name: v.name + "'s proxy", address: testkit.FreeAddress(t), http: testkit.FreeAddress(t)}
	command := []string{
		v.hotkey(), "proxy",
		"--app", "shop",
		"--etcd", etcd,
		"--redis", redisURL,
		"--listen", p.address,
		"--http", p.http,
		"--max-age", "10m",
	}
	process.Launch(t, slices.Concat(command, flags)...)
	testkit.Eventually(t, p.name+" is ready", func() bool {
		status, _ := testkit.Get(t, "http://"+p.http+"/readyz")
		return status == http.StatusOK
	})
	return p
}

// startWorkerWithRules returns the URL of an etcd that has one of today's workers, and rules for "shop".
func startWorkerWithRules(t *testing.T) string {
	t.Helper()
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", rulesJSON("proxied"))
	startWorker(t, today(), etcd.URL)
	return etcd.URL
}

func dialRedis(t *testing.T, address string) *redis.Client {
	c := redis.NewClient(&redis.Options{Addr: address, ReadTimeout: testkit.Timeout})
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// commandsProcessed returns how many commands a server has run.
func commandsProcessed(t *testing.T, server *redis.Client) int {
	t.Helper()
	info := server.InfoMap(t.Context(), "stats")
	testkit.Must(t, info.Err())
	count, err := strconv.Atoi(info.Item("Stats", "total_commands_processed"))
	testkit.Must(t, err)
	return count
}

// requireCaching checks that p spares its server the reads of a hot key, and hears of a write that bypasses it.
// The load is counted at the server, so that a proxy which pays a round trip for each read fails.
func requireCaching(t *testing.T, p proxy, server *testkit.Redis) {
	t.Helper()
	const key = "k-proxied"
	direct := dialRedis(t, server.Address)
	proxied := dialRedis(t, p.address)
	read := func() string {
		value, err := proxied.Get(t.Context(), key).Result()
		testkit.Must(t, err)
		return value
	}

	testkit.Must(t, direct.Set(t.Context(), key, "old", 0).Err())
	testkit.Eventually(t, p.name+" answers most reads without Redis", func() bool {
		const reads = 100
		before := commandsProcessed(t, direct)
		for range reads {
			if got := read(); got != "old" {
				t.Fatalf("%s answered %q", p.name, got)
			}
		}
		return commandsProcessed(t, direct)-before < reads/10
	})

	testkit.Must(t, direct.Set(t.Context(), key, "new", 0).Err())
	testkit.Eventually(t, p.name+" answers with the new value", func() bool { return read() == "new" })
}

func TestProxyMetricsAndRoutes(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release version) {
		etcd := startWorkerWithRules(t)
		routes := releasedRoutes(t, release, "proxy")
		compare(t, release, func(v version) []string {
			server := testkit.StartRedis(t)
			p := startProxy(t, v, etcd, server.URL())
			requireCaching(t, p, server)

			// Dashboards show the share of these, so reads from memory must go on being counted here.
			if testkit.Metric(t, p.http, "hotkey_proxy_commands_total", `source="memory"`) == 0 {
				t.Errorf("%s counts no command as answered from memory", p.name)
			}
			_, scraped := testkit.Get(t, "http://"+p.http+"/metrics")
			return slices.Concat(describeMetrics(scraped), requestRoutes(t, v, p.http, routes))
		})
	}, redisProxy)
}

// An upgrade must not need anyone to edit the proxy's user in Redis first.
func TestTheProxysRedisUserSuffices(t *testing.T) {
	t.Parallel()
	servers := map[string]func(*testing.T) *testkit.Redis{
		"standalone": func(t *testing.T) *testkit.Redis { return testkit.StartRedis(t) },
		"cluster":    startClusterOfOne,
	}

	eachRelease(t, func(t *testing.T, release version) {
		etcd := startWorkerWithRules(t)
		documented := documentedRedisUser(t, release)
		withoutOptional := strings.NewReplacer(" +acl|list", "", " +config|get", "").Replace(documented)
		users := map[string]string{"all rights": documented, "no optional rights": withoutOptional}

		for serverName, startServer := range servers {
			for userName, setUser := range users {
				t.Run(serverName+" with "+userName, func(t *testing.T) {
					t.Parallel()
					server := startServer(t)
					runRedisCommand(t, server, setUser)
					p := startProxy(t, today(), etcd, "redis://hotkey:PASSWORD@"+server.Address)
					requireCaching(t, p, server)
				})
			}
		}
	}, redisProxy)
}

// documentedRedisUser returns the command that makes user "hotkey", whose password is "PASSWORD".
func documentedRedisUser(t *testing.T, release version) string {
	t.Helper()
	page, err := os.ReadFile(filepath.Join(release.root, "docs", "proxy.md"))
	testkit.Must(t, err)
	command := regexp.MustCompile(`(?m)^ACL SETUSER hotkey on >PASSWORD .*$`).Find(page)
	if command == nil {
		t.Fatalf("%s's docs/proxy.md has no Redis user", release.name)
	}
	return string(command)
}

// startClusterOfOne returns a node that serves every slot.
func startClusterOfOne(t *testing.T) *testkit.Redis {
	t.Helper()
	_, busPort, err := net.SplitHostPort(testkit.FreeAddress(t))
	testkit.Must(t, err)
	node := testkit.StartRedis(t, "--cluster-enabled", "yes", "--cluster-port", busPort,
		"--cluster-announce-ip", "127.0.0.1") // A node learns its address only from other nodes.
	runRedisCommand(t, node, "CLUSTER ADDSLOTSRANGE 0 16383")

	direct := dialRedis(t, node.Address)
	testkit.Eventually(t, "the cluster is up", func() bool {
		return strings.Contains(direct.ClusterInfo(t.Context()).Val(), "cluster_state:ok")
	})
	return node
}

func runRedisCommand(t *testing.T, server *testkit.Redis, command string) {
	t.Helper()
	var args []any
	for word := range strings.FieldsSeq(command) {
		args = append(args, word)
	}
	testkit.Must(t, dialRedis(t, server.Address).Do(t.Context(), args...).Err())
}
