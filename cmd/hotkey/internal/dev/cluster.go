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

	"github.com/hotkey/hotkey/console"
	"github.com/hotkey/hotkey/internal/embedded"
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

	etcd    *embedded.Etcd
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	log     *slog.Logger
}

// Start returns once the workers are ready. etcd and the console keep their data in dir.
func Start(dir, etcdAddress, consoleAddress string, log *slog.Logger) (*Cluster, error) {
	etcd, err := embedded.Start(dir, etcdAddress)
	if err != nil {
		return nil, fmt.Errorf("%w; see --data-dir and --etcd-listen", err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	c := &Cluster{
		Etcd:   clientv3.Config{Endpoints: []string{etcd.URL}},
		etcd:   etcd,
		ctx:    ctx,
		cancel: cancel,
		log:    log,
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
	server, err := console.New(c.ctx, console.Config{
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
	c.serve(server.Run)
	return nil
}

func (c *Cluster) startWorker() error {
	w, err := worker.New(worker.Config{
		Etcd:   c.Etcd,
		Listen: anyLoopbackPort,
		HTTP:   anyLoopbackPort,
		Logger: c.log,
		Limits: worker.Limits{
			Loops:        1,
			DrainTimeout: time.Millisecond, // Its clients have nowhere to move to.
		},
	})
	if err != nil {
		return err
	}
	c.Workers = append(c.Workers, w)
	c.serve(w.Run)

	select {
	case <-w.Ready():
		return nil
	case <-time.After(time.Minute):
		return errors.New("a worker did not become ready; run with --log-level info to see why")
	}
}

// serve runs a server until Stop.
func (c *Cluster) serve(run func(context.Context) error) {
	c.running.Go(func() {
		if err := run(c.ctx); err != nil {
			c.log.Error("a server has failed", "error", err)
		}
	})
}

// Stop ends the servers, and then etcd.
func (c *Cluster) Stop() {
	c.cancel()
	c.running.Wait()
	c.etcd.Stop()
}
