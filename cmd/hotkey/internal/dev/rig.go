package dev

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/internal/embedded"
	"github.com/hotkey/hotkey/internal/registry"
)

// WithWorkers runs measure against a fresh etcd and n workers, each in a
// process of its own so that its costs can be told apart. flags are passed to them.
func WithWorkers(ctx context.Context, n int, flags []string, measure func(bench.Target) error) error {
	dir, err := os.MkdirTemp("", "hotkey-bench")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	etcd, err := embedded.Start(dir, "127.0.0.1:0")
	if err != nil {
		return err
	}
	defer etcd.Stop()
	target := bench.Target{Etcd: clientv3.Config{Endpoints: []string{etcd.URL}}}
	ctx, exited := context.WithCancelCause(ctx)
	defer exited(nil)
	for range n {
		w, err := spawn(slices.Concat([]string{"worker", "--etcd", etcd.URL, "--listen", "127.0.0.1:0", "--http", "", "--log-level", "error"}, flags), nil, nil,
			func() { exited(errors.New("the benchmark's worker has exited")) })
		if err != nil {
			return err
		}
		defer w.stop()
		if n == 1 {
			target.PID = w.Process.Pid
		}
	}
	if err = awaitWorkers(ctx, target.Etcd, n); err == nil {
		err = measure(target)
	}
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func awaitWorkers(ctx context.Context, etcd clientv3.Config, n int) error {
	r, err := registry.Open(etcd)
	if err != nil {
		return err
	}
	defer r.Close()
	for ; ; time.Sleep(10 * time.Millisecond) {
		if registered, err := r.Read(ctx, registry.Workers.All()); err != nil || len(registered) == n {
			return err
		}
	}
}

// Floor measures a sink in a process of its own.
func Floor(ctx context.Context, o bench.LoadOptions) (bench.Throughput, error) {
	output, input := io.Pipe()
	defer func() { _ = output.Close() }()
	// On one thread, no CPU time goes to looking for work, which would flatter the workers.
	sink, err := spawn([]string{"bench", "sink"}, []string{"GOMAXPROCS=1"}, input, func() { _ = input.Close() })
	if err != nil {
		return bench.Throughput{}, err
	}
	defer sink.stop()
	address, err := bufio.NewReader(output).ReadString('\n')
	if err != nil {
		return bench.Throughput{}, fmt.Errorf("start the sink: %w", err)
	}
	return bench.Floor(ctx, strings.TrimSpace(address), sink.Process.Pid, o)
}

type child struct {
	*exec.Cmd
	done chan struct{}
}

// spawn runs this program again, without the HOTKEY_* settings that were meant for this process.
func spawn(args, env []string, stdout io.Writer, exited func()) (child, error) {
	self, err := os.Executable()
	if err != nil {
		return child{}, err
	}
	c := child{exec.Command(self, args...), make(chan struct{})}
	c.Args[0] = "hotkey"
	c.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "HOTKEY_") }), env...)
	c.Stdout, c.Stderr, c.SysProcAttr = stdout, os.Stderr, dieWithParent()
	if err := c.Start(); err != nil {
		return child{}, err
	}
	go func() {
		defer close(c.done)
		_ = c.Wait() // it has said why on stderr
		exited()
	}()
	return c, nil
}

func (c child) stop() {
	_ = c.Process.Kill() // it has nothing to save
	<-c.done
}
