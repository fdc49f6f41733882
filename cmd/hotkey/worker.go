package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/worker"
)

func workerCommand() *cobra.Command {
	cmd := command("worker", "Count the keys that apps report, and push the hot ones",
		"hotkey worker --etcd http://etcd-1:2379,http://etcd-2:2379\nhotkey worker --group shop --listen :11121 --http :9121 --max-memory 1GiB")
	config, flags := worker.Config{Limits: worker.DefaultLimits()}, cmd.Flags()
	etcd, logger := addEtcdFlags(cmd), addLogFlags(cmd, slog.LevelInfo)
	flags.StringVar(&config.Listen, "listen", ":11111", "`HOST:PORT` for clients")
	flags.StringVar(&config.HTTP, "http", ":9111", "`HOST:PORT` for health, metrics and hot keys; empty for none")
	flags.StringVar(&config.Advertise, "advertise", "", "`HOST[:PORT]` that clients are given (default: the address listened on, or one of this host's)")
	flags.StringVar(&config.Group, "group", "", "serve only this `APP` (default: all apps without workers of their own)")
	addAllowFlag(cmd, &config.Allow, "either port")
	flags.BoolVar(&config.Pprof, "pprof", false, "serve Go's profiles under /debug/pprof/")
	flags.IntVar(&config.Loops, "loops", 0, "event loops (default: one for each CPU that the container may use)")
	addSizeFlag(cmd, &config.MaxMemory, "max-memory", "`SIZE` of the counters; beyond it the coldest keys give way")
	addSizeFlag(cmd, &config.MaxHotMemory, "max-hot-memory", "`SIZE` of the keys remembered for late joiners, and of those waiting to be pushed")
	addSizeFlag(cmd, &config.MaxBacklog, "max-backlog", "`SIZE` of the unsent pushes at which a connection is closed")
	addSizeFlag(cmd, &config.MaxBufferMemory, "max-buffer-memory", "`SIZE` of all half-read frames and unsent pushes")
	flags.IntVar(&config.MaxConnections, "max-connections", config.MaxConnections, "most connections at once")
	flags.IntVar(&config.MaxApps, "max-apps", config.MaxApps, "most apps without rules at once")
	addTimeFlag(cmd, &config.HelloTimeout, "hello-timeout", "`TIME` that a connection has to name its app")
	addTimeFlag(cmd, &config.FrameTimeout, "frame-timeout", "`TIME` that a frame may take to arrive")
	addTimeFlag(cmd, &config.IdleTimeout, "idle-timeout", "`TIME` without traffic either way after which a connection is closed")
	addTimeFlag(cmd, &config.DrainTimeout, "drain-timeout", "longest `TIME` that a stopping worker waits for clients to move")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if config.Etcd, err = etcd(); err != nil {
			return err
		}
		config.Logger = logger()
		w, err := worker.New(config)
		if err != nil {
			return err
		}
		return w.Run(cmd.Context())
	}
	return cmd
}

func healthCommand() *cobra.Command {
	cmd := command("health [URL]", "Succeed if a health page does, for images that have no curl",
		"hotkey health\nhotkey health http://127.0.0.1:9111/readyz")
	cmd.Long = cmd.Short + ".\n\nWithout a URL it asks /healthz on this host, at the port in --http."
	address := cmd.Flags().String("http", ":9111", "the server's `HOST:PORT`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if strings.HasPrefix(*address, ":") {
			*address = "127.0.0.1" + *address
		}
		url := append(args, "http://"+*address+"/healthz")[0]
		ctx, cancel := context.WithTimeout(cmd.Context(), 3*time.Second)
		defer cancel()
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
		if err != nil {
			return usageError{err}
		}
		response, err := new(http.Transport).RoundTrip(request) // never through a proxy
		if err != nil {
			return fmt.Errorf("%s: %w", url, err)
		}
		defer func() { _ = response.Body.Close() }()
		if body, _ := io.ReadAll(io.LimitReader(response.Body, 500)); response.StatusCode != http.StatusOK {
			return fmt.Errorf("%s: %s: %s", url, response.Status, strings.TrimSpace(string(body)))
		}
		return nil
	}
	return cmd
}
