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

	"github.com/hotkey/hotkey/internal/embedded"
	"github.com/hotkey/hotkey/worker"
)

// A Cluster is etcd and two workers in this process, on loopback.
type Cluster struct {
	Etcd    clientv3.Config
	Workers []*worker.Worker

	etcd    *embedded.Etcd
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	log     *slog.Logger
}

// Start returns once the workers are ready. etcd keeps its data in dir.
func Start(dir, etcdAddress string, log *slog.Logger) (*Cluster, error) {
	etcd, err := embedded.Start(dir, etcdAddress)
	if err != nil {
		return nil, fmt.Errorf("%w; see --data-dir and --etcd-listen", err)
	}
	c := &Cluster{Etcd: clientv3.Config{Endpoints: []string{etcd.URL}}, etcd: etcd, log: log}
	c.ctx, c.cancel = context.WithCancel(context.Background())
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
	c.Go(w.Run)
	select {
	case <-w.Ready():
		return nil
	case <-time.After(time.Minute):
		return errors.New("a worker did not become ready; run with --log-level info to see why")
	}
}

// Go runs a server until Stop.
func (c *Cluster) Go(run func(context.Context) error) {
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
