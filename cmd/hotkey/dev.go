package main

import (
	"log/slog"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/cmd/hotkey/internal/dev"
	"github.com/hotkey/hotkey/internal/serve"
)

func devCommand() *cobra.Command {
	cmd := leafCommand("dev", "Run etcd, two workers and the console on this machine",
		"hotkey dev --demo",
		"hotkey dev --etcd-listen 127.0.0.1:0 --data-dir /tmp/hotkey")
	flags := cmd.Flags()
	dir := flags.String("data-dir", defaultDevDir(), "`DIR` that keeps rules and history between runs")
	etcdAddress := flags.String("etcd-listen", "127.0.0.1:2379", "loopback `HOST:PORT` for etcd")
	consoleAddress := flags.String("console", "127.0.0.1:8112", "loopback `HOST:PORT` for the console")
	demo := flags.Bool("demo", false, "add three sample rules, and traffic with sudden spikes")
	newLogger := addLogFlags(cmd, slog.LevelWarn)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if !serve.IsLoopback(*etcdAddress) || !serve.IsLoopback(*consoleAddress) {
			return newUsageError("there are no passwords here, " +
				"so --etcd-listen and --console must be on loopback, as in 127.0.0.1:2379")
		}

		cluster, err := dev.Start(*dir, *etcdAddress, *consoleAddress, newLogger())
		if err != nil {
			return err
		}
		defer cluster.Stop()

		if err := printAddresses(cmd, cluster, *dir); err != nil {
			return err
		}
		printLine(cmd, "Ready. Ctrl-C stops it.")

		if *demo {
			return cluster.Demo(cmd.Context(), cmd.OutOrStdout())
		}
		<-cmd.Context().Done()
		return nil
	}
	return cmd
}

// defaultDevDir is under the user's configuration directory, or else under the working directory.
func defaultDevDir() string {
	base, err := os.UserConfigDir()
	if err != nil {
		base = "."
	}
	return filepath.Join(base, "hotkey", "dev")
}

func printAddresses(cmd *cobra.Command, cluster *dev.Cluster, dir string) error {
	var t table
	t.add("console", cluster.ConsoleURL)
	t.add("etcd", cluster.Etcd.Endpoints[0])
	for _, w := range cluster.Workers {
		t.add("worker", w.Address()+", metrics at http://"+w.HTTPAddress()+"/metrics")
	}
	t.add("data", dir)
	return t.print(cmd)
}
