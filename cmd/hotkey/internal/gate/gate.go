// Package gate answers a web server that asks whether a request is within an app's rate limits.
//
// A check describes the original request in its headers or its path. The gate rebuilds that request,
// and passes it through the middleware of clienthttp, so its keys and answers are those of a Go application.
package gate

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clientprom"
	"github.com/hotkey/hotkey/internal/logs"
	"github.com/hotkey/hotkey/internal/serve"
)

const (
	// maxConnections is far more than other HTTP ports keep. A web server opens one for each check under way, and takes
	// one that is closed for a dead gate. So a flood that is wider than this would walk through.
	maxConnections = 8192
	// workerDescriptors is how many file descriptors are reserved for connections to workers.
	workerDescriptors = 16
)

// Config is what the flags of "hotkey gate" set.
type Config struct {
	// Client must have a Logger.
	Client client.Config
	// Listen is the address for checks.
	Listen string
	// HTTP is the address for health and metrics, or empty for none.
	HTTP string
	// Allow is who may connect. If it is nil, that is loopback for checks, and the private ranges too for HTTP.
	Allow []netip.Prefix
	// Keys are checked in turn, until one is over its limit. Without any, the key is the address.
	Keys []Key
	// TrustedProxies stand in front of the web server, which is itself always trusted.
	TrustedProxies []netip.Prefix
}

// A Gate is one instance of an app.
type Gate struct {
	hotkeys    *client.Client
	checks     *serve.Listener
	monitoring *serve.Listener // nil without Config.HTTP
	checker    http.Handler
	log        *slog.Logger
}

// New binds the ports, and does not wait for etcd. Call Run, which releases them.
func New(ctx context.Context, config Config) (*Gate, error) {
	hotkeys, err := client.New(ctx, config.Client)
	if err != nil {
		return nil, err
	}
	log := logs.Limit(config.Client.Logger)
	g := &Gate{hotkeys: hotkeys, checker: newChecker(hotkeys, config, log), log: log}
	if err := g.listen(config); err != nil {
		hotkeys.Close()
		return nil, err
	}
	return g, nil
}

func (g *Gate) listen(config Config) (err error) {
	refused := func(peer net.Addr) { g.log.Warn("refused a connection from outside --allow", "peer", peer) }

	// Whoever can send a check can use up any client's limit.
	askers := config.Allow
	if askers == nil {
		askers = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
	}
	g.checks, err = serve.Listen("--listen", config.Listen, askers, refused)
	if err != nil || config.HTTP == "" {
		return err
	}

	g.monitoring, err = serve.Listen("--http", config.HTTP, config.Allow, refused)
	if err != nil {
		_ = g.checks.Close()
	}
	return err
}

// Address returns where the gate answers checks.
func (g *Gate) Address() string { return g.checks.Addr().String() }

// HTTPAddress returns where the gate serves health and metrics, or "" if it does not.
func (g *Gate) HTTPAddress() string {
	if g.monitoring == nil {
		return ""
	}
	return g.monitoring.Addr().String()
}

// Run serves until ctx ends, and then finishes the checks that are under way.
func (g *Gate) Run(ctx context.Context) error {
	// Probes are answered until the last check has been.
	alive, end := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	if g.monitoring != nil {
		running.Go(func() { serve.HTTP(alive, g.monitoring, nil, g.monitor(ctx), g.log) })
	}

	g.log.Info("the gate is listening", "address", g.Address(), "app", g.hotkeys.Stats().App)
	connections := serve.FitConnections(maxConnections, 1, workerDescriptors, g.log)
	serve.BusyHTTP(ctx, g.checks, nil, g.checker, connections, g.log)
	end()
	running.Wait()
	return g.hotkeys.Close()
}

// monitor reports the gate as unready only once ctx has ended. An unready sidecar takes
// its application out of service, so a lack of etcd or of workers shows only in the details.
func (g *Gate) monitor(ctx context.Context) http.Handler {
	readiness := func() ([]string, error) {
		if ctx.Err() != nil {
			return nil, errors.New("stopping")
		}
		stats := g.hotkeys.Stats()
		rules := fmt.Sprintf("rules: %d", stats.Rules)
		workers := fmt.Sprintf("workers: %d of %d connected", stats.Connected, stats.Workers)
		return []string{rules, workers}, nil
	}
	return serve.Monitoring{
		Index:      "hotkey gate: /healthz /readyz /metrics",
		Collectors: []prometheus.Collector{clientprom.NewCollector(g.hotkeys)},
		Readiness:  readiness,
	}.Mux()
}
