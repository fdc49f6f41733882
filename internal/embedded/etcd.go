// Package embedded runs a one-member etcd inside this process, for "hotkey dev", benchmarks and tests.
package embedded

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
	"google.golang.org/grpc"
)

// An Etcd is a running server.
type Etcd struct {
	// URL is where clients reach it.
	URL string

	server   *embed.Etcd
	lock     *fileutil.LockedFile
	services chan *grpc.Server
	secure   bool
}

// Start runs etcd on address, whose port may be 0, with its data in dir.
// Each tune may change the configuration.
func Start(dir, address string, tune ...func(*embed.Config)) (*Etcd, error) {
	lock, err := lockDirectory(dir)
	if err != nil {
		return nil, err
	}

	config := newConfig(dir, address)
	services := make(chan *grpc.Server, 2) // one with TLS, and one without
	config.ServiceRegister = func(s *grpc.Server) { services <- s }
	for _, change := range tune {
		change(config)
	}

	server, err := embed.StartEtcd(config)
	if err != nil {
		unlockErr := lock.Close()
		return nil, errors.Join(fmt.Errorf("start etcd on %s: %w", address, err), unlockErr)
	}
	e := &Etcd{
		URL:      config.ListenClientUrls[0].Scheme + "://" + server.Clients[0].Addr().String(),
		server:   server,
		lock:     lock,
		services: services,
		secure:   config.ListenClientUrls[0].Scheme == "https",
	}

	select {
	case <-server.Server.ReadyNotify():
		return e, nil
	case <-time.After(time.Minute):
		e.Stop()
		return nil, fmt.Errorf("etcd did not become ready; its data in %s may be damaged", dir)
	}
}

// lockDirectory creates dir if need be, and fails if it is in use. etcd itself would wait for ever.
func lockDirectory(dir string) (*fileutil.LockedFile, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := fileutil.TryLockFile(filepath.Join(dir, "lock"), os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, fmt.Errorf("%s is in use; stop the other process or choose another directory: %w", dir, err)
	}
	return lock, nil
}

func newConfig(dir, address string) *embed.Config {
	config := embed.NewConfig()
	config.Dir = filepath.Join(dir, "etcd")
	config.ListenClientUrls = []url.URL{{Scheme: "http", Host: address}}
	config.AutoCompactionMode = embed.CompactorModePeriodic
	config.AutoCompactionRetention = "1h"
	config.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.NewNop())

	// It has no peers, so a short election only makes it start sooner.
	config.ListenPeerUrls = nil
	config.TickMs = 10
	config.ElectionMs = 100
	return config
}

// Stop ends the server and waits for it.
func (e *Etcd) Stop() {
	// Close alone would give open watches five seconds to finish.
	var stopping sync.WaitGroup
	for len(e.services) > 0 {
		stopping.Go((<-e.services).Stop)
	}
	// With TLS, an HTTP server hands gRPC new watches until Close, and gRPC's Stop would wait for those for ever.
	if !e.secure {
		stopping.Wait()
	}
	e.server.Close()
	stopping.Wait()
	_ = e.lock.Close()
}
