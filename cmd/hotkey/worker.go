package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/cmd/hotkey/internal/memory"
	"github.com/hotkey/hotkey/worker"
)

func workerCommand() *cobra.Command {
	cmd := leafCommand("worker", "Count the keys that apps report, and push the hot ones",
		"hotkey worker --etcd http://etcd-1:2379,http://etcd-2:2379",
		"hotkey worker --group shop --listen :11121 --http :9121 --max-memory 1GiB")
	markServer(cmd, daemon)
	etcd := addEtcdFlags(cmd)
	newLogger := addLogFlags(cmd, slog.LevelInfo)

	config := worker.Config{Limits: worker.DefaultLimits()}
	flags := cmd.Flags()
	flags.StringVar(&config.Listen, "listen", ":11111", "`HOST:PORT` for clients")
	flags.StringVar(&config.HTTP, "http", ":9111", "`HOST:PORT` for health, metrics and hot keys; empty for none")
	flags.StringVar(&config.Advertise, "advertise", "",
		"`HOST[:PORT]` that clients are given (default: the address listened on, or one of this host's)")
	flags.StringVar(&config.Group, "group", "", "serve only this `APP` (default: all apps without workers of their own)")
	addAllowFlag(cmd, &config.Allow, "either port", privateByDefault)
	flags.IntVar(&config.MetricsTopKeys, "metrics-top-keys", 0,
		"name this many of each app's busiest keys in the metrics, up to 20")
	flags.BoolVar(&config.Pprof, "pprof", false, "serve Go's profiles under /debug/pprof/")
	addLimitFlags(cmd, &config.Limits)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var files secretFiles
		access, err := etcd.load(&files)
		if err != nil {
			return err
		}
		config.Etcd = access.config
		config.GetEtcdPassword = access.getPassword
		config.Logger = newLogger()
		files.follow(cmd.Context(), config.Logger)
		go memory.FollowLimit(cmd.Context(), config.Logger)

		w, err := worker.New(config)
		if err != nil {
			return err
		}
		if config.Group != "" {
			go logSimilarApp(cmd.Context(), config.Etcd, config.Group, config.Logger)
		}
		return w.Run(cmd.Context())
	}
	return cmd
}

func addLimitFlags(cmd *cobra.Command, limits *worker.Limits) {
	flags := cmd.Flags()
	flags.IntVar(&limits.Loops, "loops", 0, "event loops (default: one for each CPU that the container may use)")
	flags.IntVar(&limits.MaxConnections, "max-connections", limits.MaxConnections, "most connections at once")
	flags.IntVar(&limits.MaxApps, "max-apps", limits.MaxApps, "most apps without rules at once")

	addSizeFlag(cmd, &limits.MaxMemory, "max-memory",
		"`SIZE` of the counters; beyond it the coldest keys are evicted")
	addSizeFlag(cmd, &limits.MaxHotMemory, "max-hot-memory",
		"`SIZE` of each of: the keys remembered for late joiners, those waiting to be pushed, and recent invalidations")
	addSizeFlag(cmd, &limits.MaxBacklog, "max-backlog",
		"`SIZE` of the unsent pushes at which a connection is closed")
	addSizeFlag(cmd, &limits.MaxBufferMemory, "max-buffer-memory",
		"`SIZE` of all half-read frames and unsent pushes")

	addTimeFlag(cmd, &limits.HelloTimeout, "hello-timeout",
		"`TIME` that a connection has to name its app")
	addTimeFlag(cmd, &limits.FrameTimeout, "frame-timeout",
		"`TIME` that a frame may take to arrive")
	addTimeFlag(cmd, &limits.IdleTimeout, "idle-timeout",
		"`TIME` without traffic either way after which a connection is closed")
	addTimeFlag(cmd, &limits.DrainTimeout, "drain-timeout",
		"longest `TIME` that a stopping worker waits for Java clients to move; without any it stops within 2s")
}
