//go:build faults

package system

import (
	"database/sql"
	"fmt"
	"path/filepath"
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
	"github.com/hotkey/hotkey/test/internal/process"
)

func TestABusyKeyNeverCoolsInARollingRestart(t *testing.T) {
	t.Parallel()
	etcd := startShop(t)
	workers := make([]*process.Worker, 3)
	for i := range workers {
		workers[i] = startWorker(t, etcd.URL)
	}

	var cooled atomic.Int64
	c := startClient(t, client.Config{
		Endpoints: []string{etcd.URL},
		OnChange: func(change client.Change) {
			if !change.Hot {
				cooled.Add(1)
			}
		},
	})
	testkit.Eventually(t, "the keys are hot", func() bool { return allHot(c, "k") })

	var traffic sync.WaitGroup
	t.Cleanup(traffic.Wait)
	traffic.Go(func() {
		for t.Context().Err() == nil {
			allHot(c, "k")
			time.Sleep(10 * time.Millisecond)
		}
	})

	// Every worker restarts, and this goes on for longer than the keys stay hot without being renewed.
	end := time.Now().Add(12 * time.Second)
	for restarts := 0; restarts < len(workers) || time.Now().Before(end); restarts++ {
		i := restarts % len(workers)
		old := workers[i]
		old.Signal(syscall.SIGTERM)
		testkit.Within(t, time.Second, "the worker has left etcd", func() bool {
			return len(etcd.List("/jd/workers/default/"+old.Address)) == 0
		})
		testkit.Must(t, old.Wait())
		workers[i] = startWorker(t, etcd.URL)
	}

	if cooled.Load() > 0 || !allHot(c, "k") {
		t.Errorf("keys cooled %d times", cooled.Load())
	}
}

func TestALostWorkersKeysAreFoundElsewhere(t *testing.T) {
	t.Parallel()
	faults := map[string]struct {
		cause        func(*process.Worker, *testkit.Proxy)
		noticedAfter time.Duration
	}{
		"kill": {
			cause: func(w *process.Worker, _ *testkit.Proxy) { w.Signal(syscall.SIGKILL) },
		},
		"freeze": {
			cause:        func(w *process.Worker, _ *testkit.Proxy) { w.Signal(syscall.SIGSTOP) },
			noticedAfter: link.Silence,
		},
		"partition": {
			cause:        func(_ *process.Worker, p *testkit.Proxy) { p.Partition() },
			noticedAfter: link.Silence,
		},
	}

	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			etcd := startShop(t)
			address := testkit.FreeAddress(t)
			proxy := testkit.StartProxy(t, address)
			startWorker(t, etcd.URL)
			victim := startWorker(t, etcd.URL, "--listen", address, "--advertise", proxy.Address)
			c := startClient(t, client.Config{Endpoints: []string{etcd.URL}})

			fault.cause(victim, proxy)
			testkit.Within(t, window+2*time.Second+fault.noticedAfter, "the keys are hot", func() bool {
				// These long keys are more than the sockets and the client's queue hold.
				// If a call waited for the worker, the test would not end in time.
				for i := range 100 {
					c.IsHot(fmt.Sprintf("k%04000d", time.Now().UnixNano()+int64(i)))
				}
				return allHot(c, "k")
			})
		})
	}
}

// startEtcdCluster runs three members as processes, and returns them with their client URLs.
func startEtcdCluster(t *testing.T) (members []*process.Process, urls []string) {
	t.Helper()
	names := []string{"m0", "m1", "m2"}
	var peerURLs, initialCluster []string
	for _, name := range names {
		peerURL := "http://" + testkit.FreeAddress(t)
		peerURLs = append(peerURLs, peerURL)
		initialCluster = append(initialCluster, name+"="+peerURL)
		urls = append(urls, "http://"+testkit.FreeAddress(t))
	}

	for i, name := range names {
		members = append(members, process.Launch(t, "etcd",
			"--name", name,
			"--initial-cluster", strings.Join(initialCluster, ","),
			"--listen-peer-urls", peerURLs[i],
			"--initial-advertise-peer-urls", peerURLs[i],
			"--listen-client-urls", urls[i],
			"--advertise-client-urls", urls[i],
			"--unsafe-no-fsync",
		))
	}
	return members, urls
}

func TestEtcdLosesItsLeaderAndThenItsQuorum(t *testing.T) {
	t.Parallel()
	members, urls := startEtcdCluster(t)
	etcd := testkit.Connect(t, clientv3.Config{Endpoints: urls})
	w := startWorker(t, strings.Join(urls, ","))
	c := startClient(t, client.Config{Endpoints: urls})

	leader := slices.IndexFunc(urls, func(url string) bool {
		status, err := etcd.Status(t.Context(), url)
		return err == nil && status.Leader == status.Header.MemberId
	})
	if leader < 0 {
		t.Fatal("no member of etcd is the leader")
	}
	members[leader].Signal(syscall.SIGKILL)
	testkit.Eventually(t, "new rules are stored", func() bool {
		_, err := etcd.Put(t.Context(), "/jd/rules/shop", shopRules())
		return err == nil
	})
	testkit.Eventually(t, "they are followed", func() bool { return allHot(c, "k") })

	members[(leader+1)%len(members)].Signal(syscall.SIGKILL)
	testkit.Eventually(t, "staleness shows", func() bool {
		return w.Metric("hotkey_etcd_stale_seconds") > 0 && c.Stats().EtcdStale > 0
	})
	testkit.Eventually(t, "detection goes on", func() bool { return allHot(c, "k-later") })
	if n := w.Metric("hotkey_disconnects_total"); n != 0 {
		t.Errorf("%v connections were dropped", n)
	}
}

func TestDescriptorsRunOut(t *testing.T) {
	t.Parallel()
	etcd := startShop(t)
	limited := []string{"sh", "-c", `ulimit -n 64 && exec "$@"`, "sh", "hotkey"}
	w := process.StartWorker(t, limited, etcd.URL, "--loops", "2")
	early := testkit.Join(t, w.Address, "shop")

	var crowd []*testkit.Peer
	for range 100 {
		crowd = append(crowd, testkit.Dial(t, w.Address, "shop"))
	}
	w.Output.Await(t, "raise ulimit -n")

	// A client that was already connected is still served.
	early.Report(early.Key("k", 5))
	early.Until("k")

	for _, p := range crowd {
		testkit.Must(t, p.Close())
	}
	testkit.Eventually(t, "the crowd is gone", func() bool {
		return w.Metric("hotkey_connections") == 1 && w.Metric("hotkey_accept_errors_total") > 0
	})
	testkit.Eventually(t, "a new client is served", func() bool {
		conn, err := link.Dial(t.Context(), w.Address, link.Options{App: "shop"})
		if err != nil {
			return false
		}
		conn.Close()
		return true
	})
}

func TestKillingTheConsoleLosesNothingThatItShowed(t *testing.T) {
	t.Parallel()
	etcd := startShop(t)
	peer := testkit.Join(t, startWorker(t, etcd.URL).Address, "shop")
	dir := t.TempDir()
	address := testkit.FreeAddress(t)

	var token string
	countRows := func() int {
		_, csv := testkit.Get(t, "http://"+address+"/api/v1/history.csv", "Authorization", "Bearer "+token)
		return strings.Count(csv, "\r\n") - 1 // The first line is the heading.
	}

	shown := 0
	for round := range 4 {
		console := process.Launch(t, "hotkey", "console",
			"--etcd", etcd.URL,
			"--http", address,
			"--listen", "127.0.0.1:0",
			"--data-dir", dir,
		)
		console.Output.Await(t, "registered in etcd")
		if round == 0 {
			token = process.SetUpConsole(t, "http://"+address, console.Output.String())
		}

		atStart := countRows()
		if atStart < shown {
			t.Fatalf("%d rows were shown before the kill, and %d are after", shown, atStart)
		}

		reported := 0
		testkit.Eventually(t, "it is busy writing", func() bool {
			for range 100 {
				reported++
				peer.Report(peer.Key(fmt.Sprint("k", round, "/", reported), 5))
			}
			shown = countRows()
			return shown > atStart+1000
		})
		console.Signal(syscall.SIGKILL)
		_ = console.Wait()
	}

	requireIntact(t, filepath.Join(dir, "console.db"))
}

func requireIntact(t *testing.T, database string) {
	t.Helper()
	db, err := sql.Open("sqlite", database)
	testkit.Must(t, err)
	defer func() { _ = db.Close() }()

	var verdict string
	testkit.Must(t, db.QueryRow("PRAGMA integrity_check").Scan(&verdict))
	if verdict != "ok" {
		t.Errorf("the database is damaged: %s", verdict)
	}
}
