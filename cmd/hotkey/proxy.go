package main

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"runtime"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/cmd/hotkey/internal/memory"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proxy"
)

func proxyCommand() *cobra.Command {
	cmd := leafCommand("proxy", "Relay to Redis, count the keys that pass, and answer reads of hot ones from memory",
		"hotkey proxy --app shop --etcd http://etcd:2379 --redis redis://redis:6379",
		"hotkey proxy --app shop --listen unix:/run/hotkey/redis.sock --redis rediss://redis --redis-password-file password",
		"hotkey proxy --app shop --sentinel sentinel-1:26379,sentinel-2:26379 --sentinel-master cache")
	describe(cmd,
		"Run it beside each instance of an application, and give the application its address in place of Redis's.",
		"Clients log in to Redis themselves, through the proxy. The proxy's password is only for its own connections.",
		"For a cluster, give any node as --redis.",
		"It needs --app, and --redis or --sentinel. It only relays until the app has rules: see \"hotkey rules set\".")
	markServer(cmd, daemon)

	config := proxy.Config{MaxMemory: 64 << 20, MaxAge: 10 * time.Second, DrainTimeout: 10 * time.Second}
	flags := cmd.Flags()
	flags.StringVar(&config.Client.App, "app", "", "the `APP` whose keys are counted, and whose rules apply")
	flags.StringVar(&config.Client.Instance, "instance", "", "`NAME` among a key's senders (default: the host name)")
	flags.StringVar(&config.Listen, "listen", "127.0.0.1:6380", "`HOST:PORT` or unix:PATH for clients")
	flags.StringVar(&config.HTTP, "http", "", "`HOST:PORT` for health and metrics (default: none)")
	flags.IntVar(&config.FirstNodePort, "first-node-port", 0,
		"lowest `PORT` for the nodes of a cluster (default: from 20000 up, by the node's address)")
	addAllowFlag(cmd, &config.Allow, "any port", "loopback, and for --http the private ranges too")

	flags.IntVar(&config.MaxConnections, "max-connections", 10_000,
		"highest `NUMBER` of clients at once; unless given, it is lowered to fit a container's memory")
	addSizeFlag(cmd, &config.MaxMemory, "max-memory",
		"`SIZE` of the cached replies; beyond it the least useful are evicted")
	addTimeFlag(cmd, &config.MaxAge, "max-age", "longest `TIME` that a reply is served before Redis is asked again")
	addTimeFlag(cmd, &config.DrainTimeout, "drain-timeout", "`TIME` that commands have to finish when the proxy stops")

	threads := flags.Uint("threads", 1, "cores to use, or 0 for all; one costs the least for each command")

	redis := addRedisFlags(cmd, &config)
	etcd := addEtcdFlags(cmd)
	token := addTokenFlag(cmd)
	newLogger := addLogFlags(cmd, slog.LevelInfo)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := checkProxyFlags(config); err != nil {
			return usageError{err}
		}

		var files secretFiles
		access, etcdErr := etcd.load(&files)
		getToken, tokenErr := token.secret.load(&files)
		redisErr := redis.load(&config, &files)
		if err := errors.Join(etcdErr, tokenErr, redisErr); err != nil {
			return err
		}
		access.giveTo(&config.Client)
		config.Client.GetToken = getToken
		config.Client.Logger = newLogger()
		files.follow(cmd.Context(), config.Client.Logger)
		go memory.FollowLimit(cmd.Context(), config.Client.Logger)
		if !flags.Changed("max-connections") {
			fitToMemory(&config, memory.Limit())
		}

		runtime.GOMAXPROCS(int(*threads))
		p, err := proxy.New(config)
		if err != nil {
			return err
		}
		go logSimilarApp(cmd.Context(), access.config, config.Client.App, config.Client.Logger)
		return p.Run(cmd.Context())
	}
	return cmd
}

// fitToMemory lowers the limit on clients to what a container has room for beside the cache, so that
// one too many is refused and does not get the proxy killed. A limit of 0 stands for no container.
func fitToMemory(config *proxy.Config, limit int64) {
	// A client takes two goroutines, two sockets in the kernel, a share of the buffers, and room for the collector.
	each := int64(64 << 10)
	if strings.HasPrefix(strings.TrimSpace(config.Redis), "rediss://") {
		each += 32 << 10 // TLS keeps a buffer of its own
	}

	room := max(limit-config.MaxMemory, limit/2)
	if fitting := int(room / each); limit > 0 && fitting < config.MaxConnections {
		config.MaxConnections = fitting
		config.Client.Logger.Info("lowered the connection limit to fit the container's memory; --max-connections overrides that",
			"connections", fitting)
	}
}

// checkProxyFlags finds the mistakes in usage. Among them are zeros, which a proxy.Config would take for its defaults.
func checkProxyFlags(config proxy.Config) error {
	switch {
	case config.Client.App == "":
		return errors.New("give --app, the name under which keys are counted and rules are stored, as in --app shop")
	case (config.SentinelMaster == "") != (len(config.Sentinels) == 0):
		return errors.New("--sentinel and --sentinel-master go together; give both or neither")
	case config.Redis == "" && config.SentinelMaster == "" && len(config.Seeds) == 0:
		return errors.New("there is no Redis to relay to; give --redis redis://HOST:PORT, or --sentinel")
	case config.MaxAge == 0:
		return errors.New("--max-age must be more than 0; to cache nothing, give the app no rules")
	case config.DrainTimeout == 0:
		return errors.New("--drain-timeout must be more than 0; to stop at once, give 1ms")
	case config.MaxConnections < 1:
		return errors.New("--max-connections must be at least 1")
	case config.FirstNodePort < 0 || config.FirstNodePort > math.MaxUint16:
		return errors.New("--first-node-port must be a port, up to 65535")
	}

	if err := registry.CheckApp(config.Client.App); err != nil {
		return fmt.Errorf("--app: %w", err)
	}
	return nil
}

// redisFlags are those of the flags for Redis and Sentinel that name files.
type redisFlags struct {
	tls              tlsFlags
	password         *secretFlag
	sentinelPassword *secretFlag
}

func addRedisFlags(cmd *cobra.Command, config *proxy.Config) *redisFlags {
	f := &redisFlags{tls: tlsFlags{name: "redis"}}
	flags := cmd.Flags()
	flags.StringVar(&config.Redis, "redis", "",
		"Redis's `URL`: redis://[USER:PASSWORD@]HOST:PORT, rediss:// for TLS, or unix:///PATH")
	flags.StringSliceVar(&config.Seeds, "seeds", nil,
		"further `NODES` of a cluster, as HOST:PORT and separated by commas, for a start while --redis is down")
	flags.StringVar(&f.tls.ca, "redis-ca", "", "`FILE` with the certificate that signed Redis's")
	flags.StringVar(&f.tls.cert, "redis-cert", "", "`FILE` with a client certificate for Redis")
	flags.StringVar(&f.tls.key, "redis-key", "", "`FILE` with that certificate's key")
	f.password = addSecretFlag(cmd, "redis-password", "the proxy's password for Redis")

	// A slice flag would repeat its value, with any password, in an error.
	addSentinels := func(text string) error {
		config.Sentinels = append(config.Sentinels, strings.Split(text, ",")...)
		return nil
	}
	flags.Var(&customValue{parse: addSentinels}, "sentinel", "the sentinels' `URLS` or addresses, separated by commas")
	flags.StringVar(&config.SentinelMaster, "sentinel-master", "", "`NAME` of the master to follow")
	f.sentinelPassword = addSecretFlag(cmd, "sentinel-password", "the proxy's password for the sentinels")
	return f
}

// load completes config from the files.
func (f *redisFlags) load(config *proxy.Config, files *secretFiles) error {
	var passwordErr, sentinelErr, tlsErr error
	config.GetRedisPassword, passwordErr = f.password.load(files)
	config.GetSentinelPassword, sentinelErr = f.sentinelPassword.load(files)
	config.GetRedisTLS, tlsErr = f.tls.load(files)
	return errors.Join(passwordErr, sentinelErr, tlsErr)
}
