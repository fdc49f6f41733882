// Package dev runs hotkey on one machine, for trying it out and for benchmarks.
package dev

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/cmd/hotkey/internal/gate"
	"github.com/hotkey/hotkey/console"
	"github.com/hotkey/hotkey/internal/embedded"
	"github.com/hotkey/hotkey/internal/serve"
	"github.com/hotkey/hotkey/proxy"
	"github.com/hotkey/hotkey/worker"
)

const (
	clusterWorkers  = 2
	anyLoopbackPort = "127.0.0.1:0"
)

// A Cluster is etcd, two workers and the console in this process, on loopback.
type Cluster struct {
	Etcd       clientv3.Config
	Workers    []*worker.Worker
	ConsoleURL string
	Proxy      *proxy.Proxy // nil until StartProxy
	Gate       *gate.Gate   // nil until StartGate

	etcd    *embedded.Etcd
	console *tier
	workers *tier
	proxy   *tier
	gate    *tier
	log     *slog.Logger
}

// Start returns once the workers are ready. etcd and the console keep their data in dir.
func Start(dir, etcdAddress, consoleAddress string, log *slog.Logger) (*Cluster, error) {
	etcd, err := embedded.Start(dir, etcdAddress)
	if err != nil {
		return nil, fmt.Errorf("%w; see --data-dir and --etcd-listen", err)
	}
	c := &Cluster{
		Etcd:    clientv3.Config{Endpoints: []string{etcd.URL}},
		etcd:    etcd,
		console: newTier(log),
		workers: newTier(log),
		proxy:   newTier(log),
		gate:    newTier(log),
		log:     log,
	}

	if err := c.startConsole(dir, consoleAddress); err != nil {
		c.Stop()
		return nil, err
	}
	for range clusterWorkers {
		if err := c.startWorker(); err != nil {
			c.Stop()
			return nil, err
		}
	}
	return c, nil
}

func (c *Cluster) startConsole(dir, address string) error {
	server, err := console.New(c.console.ctx, console.Config{
		Etcd:    c.Etcd,
		HTTP:    address,
		Listen:  anyLoopbackPort,
		DataDir: dir,
		NoLogin: true,
		Logger:  c.log,
	})
	if err != nil {
		return fmt.Errorf("%w; see --console", err)
	}
	c.ConsoleURL = server.URL()
	c.console.serve(server.Run)
	return nil
}

func (c *Cluster) startWorker() error {
	w, err := worker.New(worker.Config{
		Etcd:   c.Etcd,
		Listen: anyLoopbackPort,
		HTTP:   anyLoopbackPort,
		Logger: c.log,
		Limits: worker.Limits{
			Loops:          1,
			MaxConnections: connectionsEach(),
			DrainTimeout:   time.Millisecond, // Its clients have nowhere to move to.
		},
	})
	if err != nil {
		return err
	}
	c.Workers = append(c.Workers, w)
	c.workers.serve(w.Run)

	select {
	case <-w.Ready():
		return nil
	case <-time.After(time.Minute):
		return errors.New("a worker did not become ready; run with --log-level info to see why")
	}
}

// StartProxy adds a proxy for app, in front of the Redis at a URL.
func (c *Cluster) StartProxy(app, address, redis string) error {
	log := slog.New(drainHandler{Handler: c.log.Handler(), stopping: c.proxy.ctx.Done()})
	p, err := proxy.New(proxy.Config{
		Client:         client.Config{App: app, Endpoints: c.Etcd.Endpoints, Logger: log},
		Listen:         address,
		HTTP:           anyLoopbackPort,
		Redis:          redis,
		DrainTimeout:   time.Second,
		MaxConnections: connectionsEach(),
	})
	if err != nil {
		return fmt.Errorf("the proxy, whose --listen is --proxy-listen here: %w", err)
	}
	c.Proxy = p
	c.proxy.serve(p.Run)
	return nil
}

// StartGate adds a gate for app, which keys requests by address.
func (c *Cluster) StartGate(app, address string) error {
	g, err := gate.New(c.gate.ctx, gate.Config{
		Client: client.Config{App: app, Endpoints: c.Etcd.Endpoints, Logger: c.log},
		Listen: address,
		HTTP:   anyLoopbackPort,
	})
	if err != nil {
		return fmt.Errorf("the gate, whose --listen is --gate-listen here: %w", err)
	}
	c.Gate = g
	c.gate.serve(g.Run)
	return nil
}

// Stop ends each part before those that it talks to, so that none warns of losing another.
func (c *Cluster) Stop() {
	c.gate.stop()
	c.proxy.stop()
	c.workers.stop()
	c.console.stop()
	c.etcd.Stop()
}

// A tier is servers that stop together.
type tier struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	log     *slog.Logger
}

func newTier(log *slog.Logger) *tier {
	ctx, cancel := context.WithCancel(context.Background())
	return &tier{ctx: ctx, cancel: cancel, log: log}
}

// serve runs a server until stop.
func (t *tier) serve(run func(context.Context) error) {
	t.running.Go(func() {
		if err := run(t.ctx); err != nil {
			t.log.Error("a server has failed", "error", err)
		}
	})
}

func (t *tier) stop() {
	t.cancel()
	t.running.Wait()
}

// connectionsEach is the limit for each worker and for the proxy. They share one
// process's file descriptors, and each of the proxy's clients takes two.
func connectionsEach() int { return serve.DescriptorLimit() / 5 }
