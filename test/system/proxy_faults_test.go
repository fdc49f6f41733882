//go:build faults

package system

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

// A namespace is a network of a test's own, with nothing but loopback. Unix sockets lead into it.
type namespace struct {
	t     *testing.T
	enter []string
}

func startNamespace(t *testing.T) namespace {
	_, nftErr := exec.LookPath("nft")
	if nftErr != nil || exec.Command("unshare", "-rn", "ip", "link").Run() != nil {
		testkit.Missing(t, "network namespaces, iproute2 and nftables")
	}
	holder := process.Launch(t, "unshare", "-rn", "sh", "-c", "ip link set lo up && echo up && exec sleep 600")
	holder.Output.Await(t, "up")
	return namespace{t: t, enter: []string{"nsenter", "-t", strconv.Itoa(holder.PID()), "-U", "-n", "--preserve-credentials"}}
}

// cutOff drops all packets to and from an IP, and tells nobody.
func (n namespace) cutOff(ip string) {
	rules := "table inet t { chain c { type filter hook input priority 0; ip daddr " + ip + " drop; ip saddr " + ip + " drop; }; }"
	process.Run(n.t, slices.Concat(n.enter, []string{"nft", "-f", process.File(n.t, rules)})...)
}

func (n namespace) heal() {
	process.Run(n.t, slices.Concat(n.enter, []string{"nft", "flush", "ruleset"})...)
}

// startPair starts a Redis on this IP and a proxy for it, and returns the proxy's socket.
func (n namespace) startPair(ip string) (redis *process.Process, socket string) {
	redis = process.Launch(n.t, slices.Concat(n.enter,
		[]string{"redis-server", "--bind", ip, "--save", "", "--protected-mode", "no"})...)
	redis.Output.Await(n.t, "Ready to accept")

	dir, err := os.MkdirTemp("", "hotkey") // a test's own directory can have too long a path
	testkit.Must(n.t, err)
	n.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	socket = filepath.Join(dir, "proxy")
	proxy := process.Launch(n.t, slices.Concat(n.enter,
		[]string{"hotkey", "proxy", "--app", "shop", "--redis", ip, "--listen", "unix:" + socket})...)
	proxy.Output.Await(n.t, "CLIENT TRACKING")
	return redis, socket
}

// A redisClient reads replies by the line.
type redisClient struct {
	net.Conn
	replies *bufio.Reader
}

// connectRedis returns a client that Redis has answered.
func connectRedis(t *testing.T, network, address string) redisClient {
	conn, err := net.Dial(network, address)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	testkit.Must(t, conn.SetDeadline(time.Now().Add(6*testkit.Timeout)))
	c := redisClient{Conn: conn, replies: bufio.NewReaderSize(conn, 64)}
	if got := c.ask("PING"); got != "+PONG" {
		t.Fatalf("a new client got %q", got)
	}
	return c
}

func (c redisClient) send(command string) { _, _ = io.WriteString(c, command+"\r\n") } // a failure shows in the reply

func (c redisClient) line() string {
	line, err := c.replies.ReadString('\n')
	if err != nil {
		return err.Error()
	}
	return strings.TrimSpace(line)
}

func (c redisClient) ask(command string) string {
	c.send(command)
	return c.line()
}

// setCommand leaves out the last line end, as send adds it.
func setCommand(key string, size int) string {
	return fmt.Sprintf("*3\r\n$3\r\nSET\r\n$%d\r\n%s\r\n$%d\r\n%s", len(key), key, size, strings.Repeat("v", size))
}

func TestProxyTellsADeadHostFromAStalledServer(t *testing.T) {
	t.Parallel()
	network := startNamespace(t)
	_, dead := network.startPair("127.0.1.1")
	stalledRedis, stalled := network.startPair("127.0.1.2")

	// To the network, a frozen server is like one that runs a slow script. The value fills its window.
	consumer, writer := connectRedis(t, "unix", stalled), connectRedis(t, "unix", stalled)
	consumer.send("BLPOP jobs 0")
	stalledRedis.Signal(syscall.SIGSTOP)
	stalledUntil := time.After(20 * time.Second) // well after a dead host would be noticed
	go writer.send(setCommand("large", 32<<20))

	clients := map[string]redisClient{}
	for _, name := range []string{"idle", "blocked", "subscriber", "busy"} {
		clients[name] = connectRedis(t, "unix", dead)
	}
	clients["blocked"].send("BLPOP jobs 0")
	clients["subscriber"].ask("SUBSCRIBE news")

	network.cutOff("127.0.1.1")
	deadline := time.Now().Add(15 * time.Second)
	clients["busy"].send("INCR n")
	for name, c := range clients {
		testkit.Must(t, c.SetDeadline(deadline))
		if _, err := io.ReadAll(c); os.IsTimeout(err) {
			t.Errorf("the %s client of the dead host is still connected", name)
		}
	}

	network.heal()
	<-stalledUntil
	if got := connectRedis(t, "unix", dead).ask("EXISTS n"); got != ":0" {
		t.Errorf("a command arrived after its connection was closed: %q", got)
	}
	stalledRedis.Signal(syscall.SIGCONT)
	if got := writer.line() + writer.ask("RPUSH jobs x") + consumer.line(); got != "+OK:1*2" {
		t.Errorf("the stalled server's clients got %q", got)
	}
}

func TestProxySendsNothingLateAfterAnOutage(t *testing.T) {
	t.Parallel()
	network := startNamespace(t)
	_, socket := network.startPair("127.0.1.1")
	network.cutOff("127.0.1.1")

	send := func(command string) redisClient {
		conn, err := net.Dial("unix", socket)
		testkit.Must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		c := redisClient{Conn: conn, replies: bufio.NewReader(conn)}
		c.send(command)
		return c
	}
	testkit.Must(t, send("INCR hasty").Close())
	for range 3 {
		c := send("INCR abandoned")
		testkit.Must(t, c.SetDeadline(time.Now().Add(150*time.Millisecond)))
		c.line()
		testkit.Must(t, c.Close())
	}
	patient := send("INCR patient") // its connection is the last to be tried again

	network.heal()
	if got := patient.line() + patient.ask("EXISTS hasty abandoned"); got != ":1:0" {
		t.Errorf("got %q", got)
	}
}

func TestProxyRefusesCleanlyWhenDescriptorsRunOut(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	p := &proxyProcess{address: testkit.FreeAddress(t), http: testkit.FreeAddress(t)}
	p.Process = process.Launch(t, "sh", "-c", `ulimit -n 200 && exec "$@"`, "sh", "hotkey", "proxy", "--app", "shop",
		"--etcd", "http://"+testkit.FreeAddress(t), "--redis", redis.URL(), "--listen", p.address, "--http", p.http)
	p.await(t, "tracked")

	replies := map[string]int{}
	for range 300 {
		conn := dialRedis(t, p.address)
		replies[redisClient{Conn: conn, replies: bufio.NewReader(conn)}.ask("PING")]++
	}
	if replies["+PONG"] != 63 || replies["-ERR max number of clients reached"] != 237 {
		t.Errorf("the clients got %v", replies)
	}
	p.await(t, "ready")
	p.Output.Await(t, "open files")
}

// The collector is told what it would work out from the sidecar's limit of 256 MiB.
func TestProxyFitsItsSidecarWithAFullCacheAndBusyClients(t *testing.T) {
	const clients, keys, size, limitMiB = 2000, 1000, 100_000, 224
	if _, err := os.Stat("/proc/self/status"); err != nil {
		testkit.Missing(t, "Linux")
	}
	t.Setenv("GOMEMLIMIT", "192MiB")
	redis := testkit.StartRedis(t)
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("page", 2, 1, 600)+"]")
	startWorker(t, etcd.URL)
	p := startProxy(t, etcd.URL, redis.URL(), "--max-age", "10m")

	read := func(c redisClient, key int) {
		if got := c.ask(fmt.Sprint("GET page", key%keys)); got != fmt.Sprint("$", size) {
			t.Errorf("got %q", got)
		}
		_, _ = c.replies.Discard(size + len("\r\n")) // a failure shows in the next reply
	}
	first := connectRedis(t, "tcp", p.address)
	for key := range keys {
		first.ask(setCommand(fmt.Sprint("page", key), size))
	}
	testkit.Eventually(t, "the cache is full", func() bool {
		for key := range keys {
			read(first, key)
		}
		return testkit.Metric(t, p.http, "hotkey_proxy_cache_bytes") > 60<<20
	})

	var all []redisClient
	for range clients {
		c := connectRedis(t, "tcp", p.address)
		c.replies = bufio.NewReaderSize(c.Conn, 16<<10)
		all = append(all, c)
	}
	write := setCommand("other", size)
	var busy sync.WaitGroup
	for i, c := range all {
		busy.Go(func() {
			for round := range 4 {
				read(c, i+round*7)
				if got := c.ask(write); got != "+OK" {
					t.Errorf("got %q", got)
				}
			}
		})
	}
	busy.Wait()

	// The program's own pages are left out, as the kernel takes them back before it kills.
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	testkit.Must(t, err)
	mebibytes := func(field string) int {
		n, _ := strconv.Atoi(string(regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(status)[1]))
		return n >> 10
	}
	peak := mebibytes("VmHWM") - mebibytes("RssFile")
	t.Logf("the peak was %d MiB", peak)
	if peak > limitMiB {
		t.Error("that leaves too little of 256 MiB for the kernel")
	}
}
