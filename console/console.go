// Package console shows what is hot, edits rules, and keeps the history.
//
// Workers feed it their hot keys, and it follows the rest in etcd. Each thing
// that it does is one method, which routes.go offers both as a page and in the
// JSON API. Detection never depends on it.
package console

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/logs"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/serve"
)

// The defaults of a Config.
const (
	DefaultRetention = 7 * 24 * time.Hour
	DefaultMaxSize   = 1 << 30
)

// Config configures a Console. Etcd, HTTP, Listen and DataDir are required.
type Config struct {
	// Etcd says how to reach etcd.
	Etcd clientv3.Config
	// HTTP is the HOST:PORT of the pages and the API.
	HTTP string
	// TLS, if set, makes that HTTPS.
	TLS *tls.Config
	// Listen is the HOST:PORT that workers send hot keys to.
	Listen string
	// Advertise is the HOST or HOST:PORT that workers are given. It defaults
	// to Listen or, if that is a wildcard, to an address of this host.
	Advertise string
	// Allow lists the networks that may connect to Listen: by default, loopback and private ones.
	Allow []netip.Prefix
	// DataDir holds the database.
	DataDir string
	// Retention is how long history is kept.
	Retention time.Duration
	// MaxSize bounds the database, in bytes. Beyond it, the oldest detections go.
	MaxSize int64
	// ResetAdmin offers the setup link although there are accounts, for when the admin's password is lost.
	ResetAdmin bool
	// NoLogin makes every visitor an admin. HTTP must then be on loopback.
	NoLogin bool
	// Logger defaults to slog.Default. Repeated lines are rate-limited.
	Logger *slog.Logger
}

// A Console serves until its Run ends.
type Console struct {
	config   Config
	log      *slog.Logger
	registry *registry.Registry
	follower *registry.Follower
	store    *store.Store
	http     net.Listener
	feed     *serve.Listener
	address  string // of feed, as advertised
	mirror   *mirror
	hot      *hotKeys
	recorder *recorder
	gate     *gate
	pages    pages
}

// New checks the configuration, opens the database and binds the ports. It does
// not wait for etcd. Call Run next: it releases what New has taken.
func New(ctx context.Context, config Config) (*Console, error) {
	config.Retention, config.MaxSize = cmp.Or(config.Retention, DefaultRetention), cmp.Or(config.MaxSize, DefaultMaxSize)
	switch {
	case config.HTTP == "" || config.Listen == "" || config.DataDir == "":
		return nil, errors.New("the console needs --http, --listen and --data-dir")
	case config.Retention < time.Minute || config.MaxSize < 1<<20:
		return nil, errors.New("give a --retention of at least 1m, and a --max-size of at least 1MiB")
	case config.NoLogin && !serve.IsLoopback(config.HTTP):
		return nil, errors.New("a console without a login must be on loopback, as in 127.0.0.1:8112")
	}
	c := &Console{config: config, log: logs.Limit(config.Logger), mirror: newMirror(), hot: newHotKeys()}
	if err := c.open(ctx); err != nil {
		return nil, errors.Join(err, c.release())
	}
	c.recorder = newRecorder(c.store, c.log)
	c.follower = &registry.Follower{Sources: mirrorSources(), Apply: c.apply, Log: c.log}
	return c, nil
}

func (c *Console) open(ctx context.Context) (err error) {
	config := &c.config
	if c.pages, err = parsePages(); err != nil {
		return err
	}
	if c.registry, err = registry.Open(config.Etcd); err != nil {
		return err
	}
	if c.feed, err = serve.Listen("--listen", config.Listen, config.Allow, func(peer net.Addr) {
		c.log.Warn("refused a feed from outside the allowed networks; add it with --allow", "peer", peer.String())
	}); err != nil {
		return err
	}
	if c.address, err = serve.Advertise(config.Advertise, c.feed.Addr(), config.Etcd.Endpoints); err != nil {
		return err
	}
	if c.http, err = net.Listen("tcp", config.HTTP); err != nil {
		return fmt.Errorf("%w; give the console's pages a free HOST:PORT", err)
	}
	if c.store, err = store.Open(ctx, config.DataDir); err != nil {
		return err
	}
	accounts, err := c.store.Accounts(ctx)
	c.gate = newGate(!config.NoLogin && (len(accounts) == 0 || config.ResetAdmin))
	return err
}

func (c *Console) release() error {
	if c.registry != nil {
		c.registry.Close()
	}
	if c.feed != nil {
		_ = c.feed.Close() // Run may have closed it
	}
	if c.http != nil {
		_ = c.http.Close()
	}
	if c.store != nil {
		return c.store.Close()
	}
	return nil
}

// URL returns the address of the pages, as seen from this host.
func (c *Console) URL() string {
	scheme, address := "http://", *c.http.Addr().(*net.TCPAddr)
	if c.config.TLS != nil {
		scheme = "https://"
	}
	if address.IP.IsUnspecified() {
		address.IP = net.IPv4(127, 0, 0, 1)
	}
	return scheme + address.String()
}

// SetupURL returns the one-time link that creates the admin, or "" if that is done.
func (c *Console) SetupURL() string {
	if code := c.gate.setupCode(); code != "" {
		return c.URL() + "/setup?code=" + code
	}
	return ""
}

// Run serves until ctx ends, stores what it has been sent, and returns when all its goroutines have.
func (c *Console) Run(ctx context.Context) error {
	c.log.Info("console started", "url", c.URL(), "feed", c.address)
	var running sync.WaitGroup
	running.Go(func() { c.follower.Run(ctx, c.registry) })
	running.Go(func() { c.keepHouse(ctx) })
	running.Go(func() { serve.HTTP(ctx, c.http, c.config.TLS, c.handler(), c.log) })
	// A key's rule is recorded with it, so the feed waits for the rules.
	select {
	case <-c.mirror.loaded:
		c.recallHotKeys(ctx)
		running.Go(func() {
			c.registry.Advertise(ctx, registry.Consoles.Key(c.address, ""), c.address, c.log, func(bool) {})
		})
		running.Go(c.recorder.run)
		c.receive(ctx)
		c.recorder.close()
	case <-ctx.Done():
	}
	running.Wait()
	return c.release()
}

func (c *Console) keepHouse(ctx context.Context) {
	for {
		c.hot.expire(time.Now())
		if err := c.store.Prune(ctx, time.Now().Add(-c.config.Retention), c.config.MaxSize); err != nil && ctx.Err() == nil {
			c.log.Error("cannot delete old history", "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(5 * time.Second):
		}
	}
}
