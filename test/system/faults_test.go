package system

import (
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	_ "modernc.org/sqlite"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
)

const window = 2 * time.Second

// startShop returns an etcd in which five uses within the window make a key that starts with "k" hot for 8 s.
func startShop(t *testing.T) *testkit.Etcd {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("k", 2, 5, 8)+"]")
	return etcd
}

func TestABusyKeyNeverCoolsInARollingRestart(t *testing.T) {
	etcd := startShop(t)
	workers := []workerProcess{startWorker(t, etcd.URL, nil), startWorker(t, etcd.URL, nil), startWorker(t, etcd.URL, nil)}
	var cooled atomic.Int64
	c := startClient(t, client.Config{Endpoints: []string{etcd.URL}, OnChange: func(change client.Change) {
		if !change.Hot {
			cooled.Add(1)
		}
	}})
	testkit.Eventually(t, "the keys are hot", func() bool { return allHot(c, "k") })
	var traffic sync.WaitGroup
	t.Cleanup(traffic.Wait)
	traffic.Go(func() {
		for ; t.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
			allHot(c, "k")
		}
	})
	for i, start := 0, time.Now(); i < 3 || time.Since(start) < 12*time.Second; i++ { // longer than the keys stay hot unaided
		old := workers[i%3]
		old.signal(syscall.SIGTERM)
		testkit.Within(t, time.Second, "the worker has left etcd", func() bool { return len(etcd.List("/jd/workers/default/"+old.address)) == 0 })
		testkit.Must(t, old.wait())
		workers[i%3] = startWorker(t, etcd.URL, nil)
	}
	if cooled.Load() > 0 || !allHot(c, "k") {
		t.Errorf("keys cooled %d times", cooled.Load())
	}
}

func TestALostWorkersKeysAreFoundElsewhere(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]struct {
		strike  func(workerProcess, *testkit.Proxy)
		noticed time.Duration
	}{
		"kill":      {func(w workerProcess, _ *testkit.Proxy) { w.signal(syscall.SIGKILL) }, 0},
		"freeze":    {func(w workerProcess, _ *testkit.Proxy) { w.signal(syscall.SIGSTOP) }, link.Silence},
		"partition": {func(_ workerProcess, p *testkit.Proxy) { p.Partition() }, link.Silence},
	} {
		t.Run(name, func(t *testing.T) {
			etcd, address := startShop(t), testkit.FreeAddress(t)
			proxy := testkit.StartProxy(t, address)
			startWorker(t, etcd.URL, nil)
			victim := startWorker(t, etcd.URL, []string{"--listen", address, "--advertise", proxy.Address})
			c := startClient(t, client.Config{Endpoints: []string{etcd.URL}})
			fault.strike(victim, proxy)
			// More than the sockets and the client's queue hold. If a call waited for the worker, this would not end in time.
			testkit.Within(t, window+2*time.Second+fault.noticed, "the keys are hot", func() bool {
				for i := range 100 {
					c.IsHot(fmt.Sprintf("k%04000d", time.Now().UnixNano()+int64(i)))
				}
				return allHot(c, "k")
			})
		})
	}
}

func TestEtcdLosesItsLeaderAndThenItsQuorum(t *testing.T) {
	t.Parallel()
	var urls, peers []string
	for i := range 3 {
		urls, peers = append(urls, "http://"+testkit.FreeAddress(t)), append(peers, fmt.Sprintf("m%d=http://%s", i, testkit.FreeAddress(t)))
	}
	members := make([]process, 3)
	for i, peer := range peers {
		members[i] = launch(t, "etcd", "--name", peer[:2], "--initial-cluster", strings.Join(peers, ","), "--unsafe-no-fsync",
			"--listen-peer-urls", peer[3:], "--initial-advertise-peer-urls", peer[3:], "--listen-client-urls", urls[i], "--advertise-client-urls", urls[i])
	}
	etcd, w := testkit.Connect(t, clientv3.Config{Endpoints: urls}), startWorker(t, strings.Join(urls, ","), nil)
	c := startClient(t, client.Config{Endpoints: urls})
	leader := slices.IndexFunc(urls, func(url string) bool {
		status, err := etcd.Status(t.Context(), url)
		return err == nil && status.Leader == status.Header.MemberId
	})
	testkit.Must(t, members[leader].Process.Kill())
	testkit.Eventually(t, "new rules are stored", func() bool {
		_, err := etcd.Put(t.Context(), "/jd/rules/shop", "["+cluster.Rule("k", 2, 5, 8)+"]")
		return err == nil
	})
	testkit.Eventually(t, "they are followed", func() bool { return allHot(c, "k") })

	testkit.Must(t, members[(leader+1)%3].Process.Kill())
	testkit.Eventually(t, "staleness shows", func() bool { return w.metric("hotkey_etcd_stale_seconds") > 0 && c.Stats().EtcdStale > 0 })
	testkit.Eventually(t, "detection goes on", func() bool { return allHot(c, "k-later") })
	if n := w.metric("hotkey_disconnects_total"); n != 0 {
		t.Errorf("%v connections were dropped", n)
	}
}

func TestDescriptorsRunOut(t *testing.T) {
	etcd := startShop(t)
	w := startWorker(t, etcd.URL, []string{"--loops", "2"}, "sh", "-c", `ulimit -n 64 && exec "$@"`, "sh")
	early := testkit.Join(t, w.address, "shop")
	var crowd []*testkit.Peer
	for range 100 {
		crowd = append(crowd, testkit.Dial(t, w.address, "shop"))
	}
	w.output.Await(t, "raise ulimit -n")
	early.Report(early.Key("k", 5))
	early.Until("k")
	for _, p := range crowd {
		testkit.Must(t, p.Close())
	}
	testkit.Eventually(t, "the crowd is gone", func() bool { return w.metric("hotkey_connections") == 1 && w.metric("hotkey_accept_errors_total") > 0 })
	testkit.Eventually(t, "a new client is served", func() bool {
		conn, err := link.Dial(t.Context(), w.address, link.Options{App: "shop"})
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
}

func TestKillingTheConsoleLosesNothingThatItShowed(t *testing.T) {
	etcd, dir, url := startShop(t), t.TempDir(), testkit.FreeAddress(t)
	p := testkit.Join(t, startWorker(t, etcd.URL, nil).address, "shop")
	token, shown := "", 0
	rows := func() int {
		_, csv := testkit.Get(t, "http://"+url+"/api/v1/history.csv", "Authorization", "Bearer "+token)
		return strings.Count(csv, "\r\n") - 1
	}
	for round := range 4 {
		console := launch(t, "hotkey", "console", "--etcd", etcd.URL, "--http", url, "--listen", "127.0.0.1:0", "--data-dir", dir)
		if console.output.Await(t, "registered in etcd"); round == 0 {
			token = setUpConsole(t, "http://"+url, console.output.String())
		}
		if got := rows(); got < shown {
			t.Fatalf("%d rows were shown before the kill, and %d are after", shown, got)
		}
		before, n := rows(), 0
		testkit.Eventually(t, "it is busy writing", func() bool {
			for range 100 {
				n++
				p.Report(p.Key(fmt.Sprint("k", round, "/", n), 5))
			}
			shown = rows()
			return shown > before+1000
		})
		testkit.Must(t, console.Process.Kill())
		_ = console.wait()
	}
	db, err := sql.Open("sqlite", filepath.Join(dir, "console.db"))
	testkit.Must(t, err)
	var verdict string
	if err := errors.Join(db.QueryRow("PRAGMA integrity_check").Scan(&verdict), db.Close()); verdict != "ok" {
		t.Errorf("the database is %q, %v", verdict, err)
	}
}

// setUpConsole follows the link in a new console's output, and returns the admin's login.
func setUpConsole(t *testing.T, url, output string) string {
	t.Helper()
	code := regexp.MustCompile(`setup\?code=(\w+)`).FindStringSubmatch(output)[1]
	status, reply := testkit.Request(t, http.MethodPost, url+"/api/v1/setup", `{"name":"admin","password":"correct horse battery","code":"`+code+`"}`)
	if status != http.StatusOK {
		t.Fatal(reply)
	}
	return regexp.MustCompile(`"token":"(\w+)"`).FindStringSubmatch(reply)[1]
}
