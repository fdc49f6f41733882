//go:build faults

package system

import (
	"fmt"
	"math"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/test/internal/process"
)

// startRedisCluster returns the addresses of three nodes that share the slots.
func startRedisCluster(t *testing.T) (nodes []string) {
	for range 3 {
		_, bus, _ := net.SplitHostPort(testkit.FreeAddress(t))
		node := testkit.StartRedis(t, "--cluster-enabled", "yes", "--cluster-port", bus)
		if len(nodes) > 0 {
			host, port, _ := net.SplitHostPort(node.Address)
			redisCLI(t, nodes[0], "CLUSTER", "MEET", host, port, bus)
		}
		first := len(nodes) * 5462
		redisCLI(t, node.Address, "CLUSTER", "ADDSLOTSRANGE", fmt.Sprint(first), fmt.Sprint(min(first+5461, 16383)))
		nodes = append(nodes, node.Address)
	}
	for _, node := range nodes {
		testkit.Eventually(t, "the cluster has formed", func() bool {
			return strings.Contains(redisCLI(t, node, "CLUSTER", "INFO"), "cluster_state:ok")
		})
	}
	return nodes
}

func near(got *float64, want float64) bool { return got != nil && math.Abs(*got-want) <= 0.15*want }

func TestTopFindsWhatLoadsARedisCluster(t *testing.T) {
	const largeSize = 200_000
	nodes := startRedisCluster(t)
	etcd := testkit.StartEtcd(t)
	startWorker(t, etcd.URL)
	startWorker(t, etcd.URL)
	p := startProxy(t, etcd.URL, "redis://"+nodes[0])
	shop := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{p.address}})
	t.Cleanup(func() { _ = shop.Close() })

	// A command that fails leaves its rate too low.
	ctx := t.Context()
	testkit.Must(t, shop.Set(ctx, "catalog:tree", strings.Repeat("x", largeSize), 0).Err())
	pace(t, 1400, func(n int) { shop.Get(ctx, fmt.Sprint("product:", n)) })
	pace(t, 20, func(int) { shop.Get(ctx, "catalog:tree") })
	pace(t, 180, func(int) { shop.Decr(ctx, "{sale}:stock") })
	pace(t, 200, func(n int) { shop.Get(ctx, fmt.Sprint("user:", n%2, ":profile")) })
	pace(t, 200, func(n int) { shop.Get(ctx, fmt.Sprint("user:", n%2, ":cart")) })
	await := func(isRight func(top.List) bool, args ...string) {
		t.Helper()
		awaitTop(t, etcd.URL, func(list top.List) string {
			if isRight(list) {
				return ""
			}
			return "top " + strings.Join(args, " ") + " is wrong"
		}, args...)
	}

	await(func(list top.List) bool { // The app has no rules.
		return near(&list.Total.UsesPerSecond, 2000) && near(list.Total.WritesPerSecond, 180) && len(list.Keys) == 0
	})
	await(func(list top.List) bool {
		return len(list.Groups) == 5 && list.Groups[0].Name == "product:*" && near(&list.Groups[0].UsesPerSecond, 1400)
	}, "--group", "family")
	await(func(list top.List) bool {
		return len(list.Keys) > 0 && list.Keys[0].Key == "catalog:tree" &&
			near(list.Keys[0].BytesPerSecond, 20*largeSize) && *list.Keys[0].LargestReply >= largeSize
	}, "--by", "bytes")
	await(func(list top.List) bool {
		return len(list.Keys) == 1 && near(list.Keys[0].WritesPerSecond, 180) && *list.Keys[0].ServedFromMemory == 0
	}, "--by", "writes")
	await(func(list top.List) bool {
		if len(list.Groups) != 3 || list.Groups[0].Share < 0.9 || !slices.Contains(nodes, list.Groups[0].Name) {
			return false
		}
		return strings.TrimSpace(redisCLI(t, list.Groups[0].Name, "EXISTS", "catalog:tree")) == "1"
	}, "--group", "node", "--by", "bytes")
	await(func(list top.List) bool {
		return len(list.Groups) == 2 && list.Groups[0].Name == "sale" && list.Groups[1].Rest && near(&list.Groups[1].UsesPerSecond, 1820)
	}, "--group", "tag")

	process.Run(t, "hotkey", "rules", "set", "shop", "--etcd", etcd.URL, process.File(t, `
- {key: "user:", prefix: true, interval: 1s, threshold: 10, duration: 1m}
- {match: "user:*:cart", threshold: never}`))
	await(func(list top.List) bool {
		isCached := func(k top.Key) bool { return k.Hot && near(k.ServedFromMemory, 1) }
		return len(list.Keys) == 2 && isCached(list.Keys[0]) && isCached(list.Keys[1])
	}, "--match", "user:*:profile")
	await(func(list top.List) bool {
		carts := list.Matched
		return carts != nil && near(&carts.UsesPerSecond, 200) && *carts.ServedFromMemory == 0 &&
			len(list.Keys) == 2 && !list.Keys[0].Hot && list.Keys[0].Rule.Never
	}, "--match", "user:*:cart")
}
