//go:build faults

package system

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/etcdcluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

// withEachEtcd runs a test against Debian's etcd and against the one in go.mod.
func withEachEtcd(t *testing.T, test func(*testing.T, etcdcluster.Program)) {
	t.Parallel()
	programs := map[string]etcdcluster.Program{"Debian": etcdcluster.Debian, "built": etcdcluster.Built}
	for name, program := range programs {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, program)
		})
	}
}

// runOn runs a hotkey command against a cluster, and ends the test if the command fails.
func runOn(t *testing.T, etcd *etcdcluster.Cluster, args ...string) string {
	t.Helper()
	command := slices.Concat([]string{"hotkey"}, args, []string{"--etcd", etcd.Flag()})
	return process.Run(t, command...)
}

// listings returns the revision at which each worker's listing was made. One that was lost has a later one.
func listings(t *testing.T, m *etcdcluster.Member) string {
	t.Helper()
	reply, err := testkit.Connect(t, m.Config()).Get(t.Context(), "/jd/workers/", clientv3.WithPrefix())
	testkit.Must(t, err)
	var lines []string
	for _, kv := range reply.Kvs {
		lines = append(lines, fmt.Sprintf("%s since %d", kv.Key, kv.CreateRevision))
	}
	return strings.Join(lines, "\n")
}

func TestEtcdMemberInTroubleCostsNothing(t *testing.T) {
	withEachEtcd(t, func(t *testing.T, program etcdcluster.Program) {
		etcd := etcdcluster.Start(t, program, 3)
		runOn(t, etcd, "rules", "set", "shop", process.File(t, shopRules()))
		startWorker(t, etcd.Flag())
		startWorker(t, etcd.Flag())
		var clients []*client.Client
		for range 6 { // Enough for some to be watching any one member.
			clients = append(clients, startClient(t, client.Config{Endpoints: etcd.Endpoints()}))
		}
		before := listings(t, etcd.Leader())

		faults := []struct {
			name   string
			victim func() *etcdcluster.Member
			begin  func(*etcdcluster.Member)
			end    func(*etcdcluster.Member)
		}{
			{
				name:   "cut-off-follower",
				victim: etcd.Follower,
				begin:  (*etcdcluster.Member).CutOff,
				end:    (*etcdcluster.Member).Heal,
			},
			{
				name:   "cut-off-leader",
				victim: etcd.Leader,
				begin:  (*etcdcluster.Member).CutOff,
				end:    (*etcdcluster.Member).Heal,
			},
			{
				name:   "frozen-follower",
				victim: etcd.Follower,
				begin:  func(m *etcdcluster.Member) { m.Signal(syscall.SIGSTOP) },
				end:    func(m *etcdcluster.Member) { m.Signal(syscall.SIGCONT) },
			},
		}
		for _, fault := range faults {
			victim := fault.victim()
			fault.begin(victim)
			useThroughout(t, etcd, clients, "k-"+fault.name)
			if after := listings(t, etcd.Other(victim)); after != before {
				t.Fatalf("%s: the listings were\n%s\nand are\n%s", fault.name, before, after)
			}

			fault.end(victim)
			etcd.AwaitHealthy()
		}
	})
}

// useThroughout runs commands for longer than a listing's lease lasts, and checks that clients follow them.
func useThroughout(t *testing.T, etcd *etcdcluster.Cluster, clients []*client.Client, key string) {
	t.Helper()
	end := time.Now().Add(13 * time.Second)
	runOn(t, etcd, "keys", "pin", "shop", key)

	for time.Now().Before(end) {
		runOn(t, etcd, "status")
		runOn(t, etcd, "keys", "pin", "shop", "k-brief")
		runOn(t, etcd, "keys", "unpin", "shop", "k-brief")
		runOn(t, etcd, "keys", "remove", "shop", "k-brief")
		time.Sleep(500 * time.Millisecond) // This spares the processor.
	}

	// A client that is left to its next full read takes longer than this.
	for _, c := range clients {
		testkit.Within(t, 5*time.Second, "a client knows of the pin "+key, func() bool { return c.Peek(key) })
	}
}

func TestEtcdMemberCutOffLetsWorkersLeave(t *testing.T) {
	withEachEtcd(t, func(t *testing.T, program etcdcluster.Program) {
		etcd := etcdcluster.Start(t, program, 3)
		var workers []*process.Worker
		for range 3 {
			workers = append(workers, startWorker(t, etcd.Flag()))
		}
		victim := etcd.Follower()
		victim.CutOff()
		testkit.Eventually(t, "the member misses its leader", func() bool { return !victim.HasLeader() })

		for _, w := range workers {
			w.Stop()
			if left := listings(t, etcd.Other(victim)); strings.Contains(left, w.Address) {
				t.Errorf("a worker has stopped, and is still listed:\n%s", w.Output)
			}
		}

		// A command that can reach only this member is told what is wrong with it.
		requireFailure(t, "no leader); check that most of its members", "hotkey", "status", "--etcd", victim.URL())
	})
}
