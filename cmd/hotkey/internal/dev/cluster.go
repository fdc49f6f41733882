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
	c := &Cluster{Etcd: clientv3.Config{Endpoints: []string{etcd.URL}}, etcd: etcd, log: log}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	pages, err := console.New(c.ctx, console.Config{Etcd: c.Etcd, HTTP: consoleAddress, Listen: "127.0.0.1:0", DataDir: dir, NoLogin: true, Logger: log})
	if err != nil {
		c.Stop()
		return nil, fmt.Errorf("%w; see --console", err)
	}
	c.ConsoleURL = pages.URL()
	c.serve(pages.Run)
	for range 2 {
		if err := c.startWorker(); err != nil {
			c.Stop()
			return nil, err
		}
	}
	return c, nil
}

func (c *Cluster) startWorker() error {
	w, err := worker.New(worker.Config{
		Etcd: c.Etcd, Listen: "127.0.0.1:0", HTTP: "127.0.0.1:0", Logger: c.log,
		Limits: worker.Limits{Loops: 1, DrainTimeout: time.Millisecond}, // its clients have nowhere to move to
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
