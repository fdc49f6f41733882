// Package testkit gives tests real parts to work against: etcd, sockets, and a
// client that behaves as Java's does.
package testkit

import (
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/hotkey/hotkey/internal/embedded"
)

// An Etcd is a server that a test can stop, and start again on the same address.
type Etcd struct {
	URL    string
	Dir    string           // where the next Start finds its data
	Client *clientv3.Client // without TLS or credentials

	t      testing.TB
	tune   []func(*embed.Config)
	server *embedded.Etcd
}

// StartEtcd runs a server until the test ends.
func StartEtcd(t testing.TB, tune ...func(*embed.Config)) *Etcd {
	t.Helper()
	noFsync := func(c *embed.Config) { c.UnsafeNoFsync = true }
	e := &Etcd{
		URL:  "http://" + FreeAddress(t),
		Dir:  t.TempDir(),
		t:    t,
		tune: append([]func(*embed.Config){noFsync}, tune...),
	}
	e.Start()
	t.Cleanup(e.Stop)
	e.Client = Connect(t, e.Config())
	return e
}

// Connect returns an etcd client that is quick to notice a restart.
func Connect(t testing.TB, config clientv3.Config) *clientv3.Client {
	t.Helper()
	const retryDelay = 20 * time.Millisecond
	reconnect := grpc.ConnectParams{
		Backoff:           backoff.Config{BaseDelay: retryDelay, Multiplier: 1, MaxDelay: retryDelay},
		MinConnectTimeout: Timeout,
	}
	config.DialOptions = []grpc.DialOption{grpc.WithConnectParams(reconnect)}
	config.DialTimeout = Timeout
	config.Logger = zap.NewNop()

	client, err := clientv3.New(config)
	Must(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// Start runs the server again after Stop.
func (e *Etcd) Start() {
	e.t.Helper()
	_, address, _ := strings.Cut(e.URL, "://")
	server, err := embedded.Start(e.Dir, address, e.tune...)
	Must(e.t, err)
	e.server = server
	e.URL = server.URL
}

// Stop ends the server, if it runs.
func (e *Etcd) Stop() {
	if e.server != nil {
		e.server.Stop()
		e.server = nil
	}
}

// Config says how to reach the server.
func (e *Etcd) Config() clientv3.Config { return clientv3.Config{Endpoints: []string{e.URL}} }

// Put writes a key.
func (e *Etcd) Put(key, value string) {
	e.t.Helper()
	_, err := e.Client.Put(e.t.Context(), key, value)
	Must(e.t, err)
}

// Delete removes a key.
func (e *Etcd) Delete(key string) {
	e.t.Helper()
	_, err := e.Client.Delete(e.t.Context(), key)
	Must(e.t, err)
}

// List returns the values under a prefix, by key.
func (e *Etcd) List(prefix string) map[string]string {
	e.t.Helper()
	reply, err := e.Client.Get(e.t.Context(), prefix, clientv3.WithPrefix())
	Must(e.t, err)
	values := map[string]string{}
	for _, kv := range reply.Kvs {
		values[string(kv.Key)] = string(kv.Value)
	}
	return values
}
