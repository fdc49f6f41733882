package dev

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/internal/embedded"
	"github.com/hotkey/hotkey/internal/registry"
)

// WithWorkers runs measure against a fresh etcd and n workers, which are given
// flags. Each of them has its own process, so that its costs can be told apart.
func WithWorkers(ctx context.Context, n int, flags []string, measure func(bench.Target) error) error {
	dir, err := os.MkdirTemp("", "hotkey-bench")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()

	etcd, url, err := startServer("etcd", childConfig{args: []string{"bench", "etcd", dir}})
	if err != nil {
		return err
	}
	defer etcd.stop()
	target := bench.Target{Etcd: clientv3.Config{Endpoints: []string{url}}, EtcdPID: etcd.pid()}

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	args := []string{"worker", "--etcd", url, "--listen", anyLoopbackPort, "--http", "", "--log-level", "error"}
	args = append(args, flags...)
	for range n {
		w, err := startChild(childConfig{
			args:   args,
			onExit: func() { cancel(errors.New("the benchmark's worker has exited")) },
		})
		if err != nil {
			return err
		}
		defer w.stop()
		target.WorkerPIDs = append(target.WorkerPIDs, w.pid())
		if n == 1 {
			target.PID = w.pid()
		}
	}

	err = awaitWorkers(ctx, target.Etcd, n)
	if err == nil {
		err = measure(target)
	}
	if err != nil && ctx.Err() != nil {
		// A worker's exit explains more than the broken connection that follows from it.
		return context.Cause(ctx)
	}
	return err
}

// awaitWorkers returns once n workers are registered.
func awaitWorkers(ctx context.Context, etcd clientv3.Config, n int) error {
	r, err := registry.Open(etcd)
	if err != nil {
		return err
	}
	defer r.Close()

	for {
		registered, err := r.Read(ctx, registry.Workers.All())
		if err != nil {
			return err
		}
		if len(registered) == n {
			return nil
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// Floor measures a sink in a process of its own.
func Floor(ctx context.Context, options bench.LoadOptions) (bench.Throughput, error) {
	sink, address, err := startServer("the sink", childConfig{
		args: []string{"bench", "sink"},
		// On one thread, no CPU time goes to looking for work, which would flatter the workers.
		env: []string{"GOMAXPROCS=1"},
	})
	if err != nil {
		return bench.Throughput{}, err
	}
	defer sink.stop()
	return bench.Floor(ctx, address, sink.pid(), options)
}

// startServer starts a child that prints its address once it listens, and returns that address.
func startServer(name string, config childConfig) (*child, string, error) {
	reader, writer := io.Pipe()
	defer func() { _ = reader.Close() }()
	config.stdout = writer
	config.onExit = func() { _ = writer.Close() }
	server, err := startChild(config)
	if err != nil {
		return nil, "", err
	}

	address, err := bufio.NewReader(reader).ReadString('\n')
	if err != nil {
		server.stop()
		return nil, "", fmt.Errorf("%s has exited at its start; if it gave no reason, raise ulimit -n: %w", name, err)
	}
	return server, strings.TrimSpace(address), nil
}

// ServeEtcd is the child that WithWorkers starts. It prints etcd's URL, and serves until ctx ends.
func ServeEtcd(ctx context.Context, dir string, stdout io.Writer) error {
	etcd, err := embedded.Start(dir, anyLoopbackPort)
	if err != nil {
		return err
	}
	defer etcd.Stop()
	if _, err := fmt.Fprintln(stdout, etcd.URL); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}
