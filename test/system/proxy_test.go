package system

import (
	"bufio"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/test/internal/process"
)

// A proxyProcess is a running "hotkey proxy" of app "shop".
type proxyProcess struct {
	*process.Process
	address string
	http    string
}

// startProxy returns a proxy that listens. It may not have reached etcd or Redis yet.
func startProxy(t *testing.T, etcd, redis string, flags ...string) *proxyProcess {
	t.Helper()
	p := &proxyProcess{address: testkit.FreeAddress(t), http: testkit.FreeAddress(t)}
	command := []string{
		"hotkey", "proxy", "--app", "shop", "--etcd", etcd, "--redis", redis, "--listen", p.address, "--http", p.http,
	}
	p.Process = process.Launch(t, slices.Concat(command, flags)...)
	p.await(t, "ready")
	return p
}

// await waits until /readyz has all these texts, and returns the page.
func (p *proxyProcess) await(t *testing.T, texts ...string) (page string) {
	t.Helper()
	for _, text := range texts {
		testkit.Eventually(t, "the proxy says "+text, func() bool {
			var status int
			status, page = testkit.Get(t, "http://"+p.http+"/readyz")
			return status == http.StatusOK && strings.Contains(page, text)
		})
	}
	return page
}

// redisCLI returns what redis-cli prints for a command.
func redisCLI(t *testing.T, address string, args ...string) string {
	t.Helper()
	if _, err := exec.LookPath("redis-cli"); err != nil {
		testkit.Missing(t, "redis-cli, from Debian's package redis-tools")
	}
	return process.Run(t, append([]string{"redis-cli", "-u", "redis://" + address}, args...)...)
}

// dialRedis returns a connection that fails, rather than hangs, if a reply does not come.
func dialRedis(t *testing.T, address string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	testkit.Must(t, conn.SetDeadline(time.Now().Add(2*testkit.Timeout)))
	return conn
}

func TestProxyLetsACommandFinishOnSIGTERM(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	absentEtcd := "http://" + testkit.FreeAddress(t)
	p := startProxy(t, absentEtcd, redis.URL(), "--drain-timeout", "1m")

	conn := dialRedis(t, p.address)
	redisCLI(t, redis.Address, "CLIENT", "PAUSE", "60000", "WRITE")
	_, err := io.WriteString(conn, "INCR n\r\n")
	testkit.Must(t, err)
	testkit.Eventually(t, "the write waits", func() bool {
		return strings.Contains(redisCLI(t, redis.Address, "INFO", "clients"), "blocked_clients:1")
	})

	p.Signal(syscall.SIGTERM)
	testkit.Eventually(t, "the proxy is stopping", func() bool {
		status, _ := testkit.Get(t, "http://"+p.http+"/readyz")
		return status == http.StatusServiceUnavailable
	})
	redisCLI(t, redis.Address, "CLIENT", "UNPAUSE")

	reply, err := io.ReadAll(conn)
	testkit.Must(t, err)
	if string(reply) != ":1\r\n" {
		t.Errorf("the write was answered with %q", reply)
	}
	testkit.Must(t, p.Wait())
}

func TestProxyShowsNoPassword(t *testing.T) {
	t.Parallel()
	// Each password has this word in it.
	const secret = "s3cret"
	redis := testkit.StartRedis(t, "--requirepass", "right-s3cret")
	etcd := startShop(t)
	rightFile := process.File(t, "right-s3cret")

	for name, c := range map[string]struct {
		url   string
		flags []string
		state string
	}{
		"in the URL":      {url: "redis://default:right-s3cret@" + redis.Address, state: ": tracked"},
		"without a user":  {url: "redis://right-s3cret@" + redis.Address, state: ": tracked"},
		"in a file":       {url: redis.URL(), flags: []string{"--redis-password-file", rightFile}, state: ": tracked"},
		"that is wrong":   {url: "redis://:wrong-s3cret@" + redis.Address, state: "WRONGPASS"},
		"of a dead Redis": {url: "redis://:right-s3cret@" + testkit.FreeAddress(t), state: "refused"},
	} {
		t.Run(name, func(t *testing.T) {
			p := startProxy(t, etcd.URL, c.url, append(c.flags, "--log-level", "debug")...)
			shown := p.await(t, c.state)

			// The last line is malformed, which ends the connection.
			conn := dialRedis(t, p.address)
			const logins = "AUTH wrong-s3cret\r\nHELLO 3 AUTH default right-s3cret\r\nAUTH \"s3cret\r\n"
			_, err := io.WriteString(conn, logins)
			testkit.Must(t, err)
			_, _ = io.ReadAll(conn) // Without Redis, it may be reset.

			_, metrics := testkit.Get(t, "http://"+p.http+"/metrics")
			p.Stop()
			shown += metrics + p.Output.String()
			for line := range strings.Lines(shown) {
				if strings.Contains(line, secret) {
					t.Errorf("a password shows in %q", line)
				}
			}
		})
	}
}

func TestDevShowsAKeyThatIsOnlyDecremented(t *testing.T) {
	redis := testkit.StartRedis(t)
	etcd := testkit.FreeAddress(t)
	dev := process.Launch(t, "hotkey", "dev", "--redis", redis.URL(),
		"--data-dir", "data",
		"--etcd-listen", etcd,
		"--console", "127.0.0.1:0",
		"--proxy-listen", "127.0.0.1:0",
	)
	dev.Output.Await(t, "Ready.")
	hint := regexp.MustCompile(`application at (\S+), .*: hotkey top app --group family`).FindStringSubmatch(dev.Output.String())
	if hint == nil {
		t.Fatal("hotkey dev does not say where its proxy is, and what to run next")
	}

	conn := dialRedis(t, hint[1])
	replies := bufio.NewReader(conn)
	pace(t, 200, func(int) {
		// A failure shows as a missing key.
		_, _ = io.WriteString(conn, "DECR stock:42\r\n")
		_, _ = replies.ReadString('\n')
	})

	testkit.Eventually(t, "the key leads the list", func() bool {
		var list top.List
		out := process.Run(t, "hotkey", "top", "app", "--all", "--once", "--json", "--etcd", "http://"+etcd)
		testkit.Must(t, json.Unmarshal([]byte(out), &list))
		return len(list.Keys) == 1 && list.Keys[0].Key == "stock:42" && list.Keys[0].UsesPerSecond > 100
	})
	dev.Stop()
}
