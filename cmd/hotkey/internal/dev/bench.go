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
// flags. Each worker has its own process, so that its costs can be told apart.
func WithWorkers(ctx context.Context, n int, flags []string, measure func(bench.Target) error) error {
	dir, err := os.MkdirTemp("", "hotkey-bench")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()

	etcd, err := embedded.Start(dir, anyLoopbackPort)
	if err != nil {
		return err
	}
	defer etcd.Stop()
	target := bench.Target{Etcd: clientv3.Config{Endpoints: []string{etcd.URL}}}

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	args := []string{"worker", "--etcd", etcd.URL, "--listen", anyLoopbackPort, "--http", "", "--log-level", "error"}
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
	reader, writer := io.Pipe()
	defer func() { _ = reader.Close() }()
	sink, err := startChild(childConfig{
		args: []string{"bench", "sink"},
		// On one thread, no CPU time goes to looking for work, which would flatter the workers.
		env:    []string{"GOMAXPROCS=1"},
		stdout: writer,
		onExit: func() { _ = writer.Close() },
	})
	if err != nil {
		return bench.Throughput{}, err
	}
	defer sink.stop()

	address, err := bufio.NewReader(reader).ReadString('\n')
	if err != nil {
		return bench.Throughput{}, fmt.Errorf("start the sink: %w", err)
	}
	return bench.Floor(ctx, strings.TrimSpace(address), sink.pid(), options)
}
