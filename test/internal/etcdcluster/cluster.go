// Package etcdcluster runs etcd as real processes on loopback. A member can be
// killed, restarted, or cut off from its peers while clients still reach it.
package etcdcluster

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

// A Program is a build of etcd.
type Program string

const (
	// Debian is the one in the package etcd-server: etcd 3.4 in Debian 12.
	Debian Program = "/usr/bin/etcd"
	// Built is test/cmd/etcd, which the test must have put first in the PATH.
	Built Program = "etcd"
)

// A Cluster runs until the test ends. It belongs to the test's goroutine.
type Cluster struct {
	Members []*Member

	t *testing.T
}

// A Member is one process of a Cluster.
type Member struct {
	Address string // for clients
	Dir     string // where the next Start finds its data

	t       *testing.T
	command []string
	network *network
	peerURL string
	process *process.Process // nil while it is not running
}

// Start runs a cluster, giving each member the flags, and waits until it serves.
func Start(t *testing.T, program Program, size int, flags ...string) *Cluster {
	t.Helper()
	if _, err := os.Stat(string(Debian)); program == Debian && err != nil {
		testkit.Missing(t, "Debian's package etcd-server")
	}

	c := &Cluster{t: t}
	peers := newNetwork()
	addresses := freeAddresses(t, 2*size)
	var initial []string
	for i := range size {
		name := fmt.Sprint("member", i)
		peerAddress := addresses[size+i]
		m := &Member{
			Address: addresses[i],
			Dir:     filepath.Join(t.TempDir(), name),
			t:       t,
			network: peers,
			peerURL: peers.addProxy(t, peerAddress),
		}
		m.command = []string{
			string(program),
			"--name", name,
			"--listen-client-urls", m.URL(),
			"--advertise-client-urls", m.URL(),
			"--listen-peer-urls", "http://" + peerAddress,
			"--initial-advertise-peer-urls", m.peerURL,
		}
		initial = append(initial, name+"="+m.peerURL)
		c.Members = append(c.Members, m)
	}

	for _, m := range c.Members {
		m.command = slices.Concat(m.command, []string{"--initial-cluster", strings.Join(initial, ",")}, flags)
		m.Start()
	}
	c.AwaitHealthy()
	return c
}

// freeAddresses returns n different addresses. One that nothing listens on yet can be drawn twice.
func freeAddresses(t *testing.T, n int) []string {
	t.Helper()
	var addresses []string
	for len(addresses) < n {
		if address := testkit.FreeAddress(t); !slices.Contains(addresses, address) {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

// Endpoints returns every member's URL.
func (c *Cluster) Endpoints() []string {
	var urls []string
	for _, m := range c.Members {
		urls = append(urls, m.URL())
	}
	return urls
}

// Flag returns the value for --etcd.
func (c *Cluster) Flag() string { return strings.Join(c.Endpoints(), ",") }

// AwaitHealthy waits until every member runs and knows of a leader.
func (c *Cluster) AwaitHealthy() {
	c.t.Helper()
	for _, m := range c.Members {
		testkit.Eventually(c.t, "a member of etcd has a leader", m.HasLeader)
	}
}

// Leader waits until exactly one member takes itself for the leader, and returns it.
func (c *Cluster) Leader() *Member {
	c.t.Helper()
	var leaders []*Member
	testkit.Eventually(c.t, "etcd has one leader", func() bool {
		leaders = slices.DeleteFunc(slices.Clone(c.Members), func(m *Member) bool {
			return m.Metric("etcd_server_is_leader") == 0
		})
		return len(leaders) == 1
	})
	return leaders[0]
}

// Follower returns a member other than the leader.
func (c *Cluster) Follower() *Member {
	c.t.Helper()
	return c.Other(c.Leader())
}

// Other returns a member other than m.
func (c *Cluster) Other(m *Member) *Member {
	next := slices.Index(c.Members, m) + 1
	return c.Members[next%len(c.Members)]
}

// URL is where clients reach the member.
func (m *Member) URL() string { return "http://" + m.Address }

// Config says how to reach this member alone.
func (m *Member) Config() clientv3.Config { return clientv3.Config{Endpoints: []string{m.URL()}} }

// Start runs the member again after Kill. It does not wait for it.
func (m *Member) Start() {
	m.t.Helper()
	if m.process != nil {
		m.t.Fatal("this member of etcd is running; kill it first")
	}
	m.process = process.Launch(m.t, slices.Concat(m.command, []string{"--data-dir", m.Dir})...)
}

// Kill ends the member at once, if it runs.
func (m *Member) Kill() {
	if m.process != nil {
		m.process.Kill()
		m.process = nil
	}
}

// Signal sends the running member a signal, such as one that freezes it.
func (m *Member) Signal(signal os.Signal) {
	m.t.Helper()
	m.process.Signal(signal)
}

// CutOff stops raft's traffic to and from the member.
func (m *Member) CutOff() { m.network.cut(m.peerURL) }

// Heal undoes CutOff.
func (m *Member) Heal() { m.network.heal(m.peerURL) }

// HasLeader says whether the member answers, and knows of a leader.
func (m *Member) HasLeader() bool { return m.Metric("etcd_server_has_leader") == 1 }

// Metric is testkit.Metric for this member. It is zero if the member is not running.
func (m *Member) Metric(name string, labels ...string) float64 {
	m.t.Helper()
	return testkit.Metric(m.t, m.Address, name, labels...)
}

// Calls returns how often a gRPC method, such as Authenticate, has been called since the member started.
func (m *Member) Calls(method string) int {
	m.t.Helper()
	return int(m.Metric("grpc_server_started_total", fmt.Sprintf("grpc_method=%q", method)))
}

// IsVersion says whether the running member is of a minor release, such as "3.4".
func (m *Member) IsVersion(minor string) bool {
	m.t.Helper()
	status, reply := testkit.Get(m.t, m.URL()+"/version")
	if status != http.StatusOK {
		m.t.Fatalf("etcd did not tell its version: %d %s", status, reply)
	}
	return strings.Contains(reply, `"etcdserver":"`+minor+".")
}
