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
	cmd := command("dev", "Run etcd, two workers and the console on this machine", "hotkey dev --demo\nhotkey dev --etcd-listen 127.0.0.1:0 --data-dir /tmp/hotkey")
	home, _ := os.UserConfigDir() // without one, the data goes under the working directory
	dir := cmd.Flags().String("data-dir", filepath.Join(home, "hotkey", "dev"), "`DIR` that keeps rules and history between runs")
	etcdAddress := cmd.Flags().String("etcd-listen", "127.0.0.1:2379", "loopback `HOST:PORT` for etcd")
	consoleAddress := cmd.Flags().String("console", "127.0.0.1:8112", "loopback `HOST:PORT` for the console")
	demo := cmd.Flags().Bool("demo", false, "add a sample rule, and traffic with sudden spikes")
	logger := addLogFlags(cmd, slog.LevelWarn)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if !serve.IsLoopback(*etcdAddress) || !serve.IsLoopback(*consoleAddress) {
			return usage("there are no passwords here, so --etcd-listen and --console must be on loopback, as in 127.0.0.1:2379")
		}
		cluster, err := dev.Start(*dir, *etcdAddress, *consoleAddress, logger())
		if err != nil {
			return err
		}
		defer cluster.Stop()
		t := table{{"console", cluster.ConsoleURL}, {"etcd", cluster.Etcd.Endpoints[0]}}
		for _, w := range cluster.Workers {
			t.add("worker", w.Address()+", metrics at http://"+w.HTTPAddress()+"/metrics")
		}
		t.add("data", *dir)
		if err := t.print(cmd); err != nil {
			return err
		}
		if say(cmd, "Ready. Ctrl-C stops it."); *demo {
			return cluster.Demo(cmd.Context(), cmd.OutOrStdout())
		}
		<-cmd.Context().Done()
		return nil
	}
	return cmd
}
