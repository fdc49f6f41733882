package main

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/cmd/hotkey/internal/gate"
	"github.com/hotkey/hotkey/cmd/hotkey/internal/memory"
	"github.com/hotkey/hotkey/internal/registry"
)

// defaultGateAddress is also in the files of deploy/gate.
const defaultGateAddress = "127.0.0.1:8113"

func gateCommand() *cobra.Command {
	cmd := leafCommand("gate", "Tell nginx, Caddy, Traefik or Envoy whether a request is within its rate limit",
		"hotkey gate --app shop --etcd http://etcd:2379",
		"hotkey gate --app shop --key address --key route --trusted-proxy 10.0.0.0/8")
	describe(cmd,
		"Run it beside each web server, and configure that with a file from deploy/gate.",
		"Its keys are ip:ADDRESS, route:PATH and header:NAME:VALUE. Operators can see keys, so do not use a secret header.",
		"It needs --app. It admits everything until the app has a rule with a limit: see \"hotkey rules set\".")
	markServer(cmd, daemon)

	var config gate.Config
	flags := cmd.Flags()
	flags.StringVar(&config.Client.App, "app", "", "the `APP` whose limits apply")
	flags.StringVar(&config.Client.Instance, "instance", "", "`NAME` among a key's senders (default: the host name)")
	flags.StringVar(&config.Listen, "listen", defaultGateAddress, "`HOST:PORT` for the web server's checks")
	flags.StringVar(&config.HTTP, "http", "", "`HOST:PORT` for health and metrics (default: none)")
	addAllowFlag(cmd, &config.Allow, "any port", "loopback, and for --http the private ranges too")
	addGateKeyFlags(cmd, &config)

	etcd := addEtcdFlags(cmd)
	token := addTokenFlag(cmd)
	newLogger := addLogFlags(cmd, slog.LevelInfo)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if config.Client.App == "" {
			return newUsageError("give --app, the name under which keys are counted and rules are stored, as in --app shop")
		}
		if err := registry.CheckApp(config.Client.App); err != nil {
			return usageError{fmt.Errorf("--app: %w", err)}
		}

		var files secretFiles
		access, etcdErr := etcd.load(&files)
		getToken, tokenErr := token.secret.load(&files)
		if err := errors.Join(etcdErr, tokenErr); err != nil {
			return err
		}
		access.giveTo(&config.Client)
		config.Client.GetToken = getToken
		config.Client.Logger = newLogger()
		files.follow(cmd.Context(), config.Client.Logger)
		go memory.FollowLimit(cmd.Context(), config.Client.Logger)

		g, err := gate.New(cmd.Context(), config)
		if err != nil {
			return err
		}
		go logSimilarApp(cmd.Context(), access.config, config.Client.App, config.Client.Logger)
		return g.Run(cmd.Context())
	}
	return cmd
}

// addGateKeyFlags adds --key and --trusted-proxy. Both also take commas, as a variable cannot be repeated.
func addGateKeyFlags(cmd *cobra.Command, config *gate.Config) {
	addKeys := func(text string) error {
		for part := range strings.SplitSeq(text, ",") {
			key, err := gate.ParseKey(part)
			if err != nil {
				return err
			}
			if !slices.Contains(config.Keys, key) { // A repeat would charge each request twice.
				config.Keys = append(config.Keys, key)
			}
		}
		return nil
	}
	cmd.Flags().Var(&customValue{parse: addKeys}, "key",
		"a request's `KEY`: address, route or header:NAME; repeat it to check several in turn (default: address)")

	addProxies := func(text string) error {
		for part := range strings.SplitSeq(text, ",") {
			network, err := parseNetwork(strings.TrimSpace(part))
			if err != nil {
				return fmt.Errorf("%q is not a network; write one such as 10.0.0.0/8", part)
			}
			config.TrustedProxies = append(config.TrustedProxies, network)
		}
		return nil
	}
	cmd.Flags().Var(&customValue{parse: addProxies}, "trusted-proxy",
		"the `CIDRS` of load balancers in front of the web server, whose X-Forwarded-For counts (default: none)")
}
