package main

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/cmd/hotkey/internal/dev"
	"github.com/hotkey/hotkey/cmd/hotkey/internal/memory"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/serve"
)

func devCommand() *cobra.Command {
	cmd := leafCommand("dev", "Run etcd, two workers and the console on this machine",
		"hotkey dev --demo",
		"hotkey dev --redis redis://127.0.0.1:6379",
		"hotkey dev --gate --app shop",
		"hotkey dev --etcd-listen 127.0.0.1:0 --data-dir /tmp/hotkey")
	markServer(cmd, foreground)
	flags := cmd.Flags()
	dir := flags.String("data-dir", defaultDevDir(), "`DIR` that keeps rules and history between runs")
	etcdAddress := flags.String("etcd-listen", "127.0.0.1:2379", "loopback `HOST:PORT` for etcd")
	consoleAddress := flags.String("console", "127.0.0.1:8112", "loopback `HOST:PORT` for the console")
	demo := flags.Bool("demo", false, "add three sample rules, and traffic with spikes, a scraper, a large value and a counter")
	redis := flags.String("redis", "", "also run a proxy in front of the Redis at this `URL`")
	proxyAddress := flags.String("proxy-listen", "127.0.0.1:6380", "loopback `HOST:PORT` for that proxy")
	withGate := flags.Bool("gate", false, "also run a gate, which limits a web server's requests by address")
	gateAddress := flags.String("gate-listen", defaultGateAddress, "loopback `HOST:PORT` for that gate")
	app := flags.String("app", "app", "the `APP` whose keys that proxy or gate counts")
	newLogger := addLogFlags(cmd, slog.LevelWarn)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if !serve.IsLoopback(*etcdAddress) || !serve.IsLoopback(*consoleAddress) || !serve.IsLoopback(*proxyAddress) {
			return newUsageError("there are no passwords here, " +
				"so --etcd-listen, --console and --proxy-listen must be on loopback, as in 127.0.0.1:2379")
		}

		if !serve.IsLoopback(*gateAddress) {
			return newUsageError("there are no passwords here, so --gate-listen must be on loopback, as in " + defaultGateAddress)
		}

		if err := registry.CheckApp(*app); err != nil {
			return usageError{fmt.Errorf("--app: %w", err)}
		}

		log := newLogger()
		go memory.FollowLimit(cmd.Context(), log)

		cluster, err := dev.Start(*dir, *etcdAddress, *consoleAddress, log)
		if err != nil {
			return err
		}
		defer cluster.Stop()

		if *demo { // before the proxy, which may be for the demo's app and would warn that it has no rules
			if err := cluster.AddDemoRules(); err != nil {
				return err
			}
		}
		if *redis != "" {
			if err := cluster.StartProxy(*app, *proxyAddress, *redis); err != nil {
				return err
			}
		}
		if *withGate {
			if err := cluster.StartGate(*app, *gateAddress); err != nil {
				return err
			}
		}
		if cluster.Proxy != nil || cluster.Gate != nil {
			logSimilarApp(cmd.Context(), cluster.Etcd, *app, log)
		}

		if err := printAddresses(cmd, cluster, *dir); err != nil {
			return err
		}
		if cluster.Proxy != nil {
			printLine(cmd, "Point your application at %s, and see what loads Redis with: hotkey top %s --group family",
				cluster.Proxy.Address(), *app)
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
	if p := cluster.Proxy; p != nil {
		t.add("proxy", p.Address()+", metrics at http://"+p.HTTPAddress()+"/metrics")
	}
	if g := cluster.Gate; g != nil {
		t.add("gate", g.Address()+", metrics at http://"+g.HTTPAddress()+"/metrics")
	}
	t.add("data", dir)
	return t.print(cmd)
}
