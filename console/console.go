// Package console shows what is hot, edits rules, and keeps the history.
//
// Workers feed it their hot keys, and it follows the rest in etcd. Detection
// never depends on it. Each thing that it does is one method, which the table
// in routes.go offers both as a page and in the JSON API.
//
// This package holds the pages and the API. Its parts are under internal/:
//
//   - auth checks passwords and the setup link, and limits guesses.
//   - mirror holds what etcd last said, and follow.go keeps it up to date.
//   - ingest reads the workers' feeds into hot and store.
//   - hot holds the keys that are hot now.
//   - store is the database of history, rule changes and accounts.
//   - actions logs what is done to keys, here and elsewhere.
//   - lost tells the workers that have died from those that were stopped.
//   - suggest makes a first rule for a key.
//   - chart draws an app's traffic and activity, and a key's rate.
//
// # Locks
//
// No goroutine holds two of the console's mutexes at once, so they have no order.
// Two are held across I/O: that of auth.Setup while the admin is written to the
// database, and that of ruleAuthors while rules are written to etcd.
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

	"github.com/hotkey/hotkey/console/internal/actions"
	"github.com/hotkey/hotkey/console/internal/auth"
	"github.com/hotkey/hotkey/console/internal/hot"
	"github.com/hotkey/hotkey/console/internal/ingest"
	"github.com/hotkey/hotkey/console/internal/lost"
	"github.com/hotkey/hotkey/console/internal/mirror"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/logs"
	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/serve"
)

// The defaults of a Config.
const (
	DefaultRetention = 7 * 24 * time.Hour
	DefaultMaxSize   = 1 << 30
)

// cleanupInterval is how often cooled keys and old history are deleted.
const cleanupInterval = 5 * time.Second

// Config configures a Console. Etcd, HTTP, Listen and DataDir are required.
type Config struct {
	// Etcd says how to reach etcd.
	Etcd clientv3.Config
	// GetEtcdPassword takes the place of Etcd.Password, for one that changes.
	// It is asked anew for each login, and must not wait.
	GetEtcdPassword func() string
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

func (c Config) check() error {
	switch {
	case c.HTTP == "" || c.Listen == "" || c.DataDir == "":
		return errors.New("the console needs --http, --listen and --data-dir")
	case c.Retention < time.Minute || c.MaxSize < 1<<20:
		return errors.New("give a --retention of at least 1m, and a --max-size of at least 1MiB")
	case c.NoLogin && !serve.IsLoopback(c.HTTP):
		return errors.New("a console without a login must be on loopback, as in 127.0.0.1:8112")
	}
	return nil
}

// A Console serves until its Run ends.
type Console struct {
	config Config
	log    *slog.Logger
	store  *store.Store

	// These follow etcd.
	registry     *registry.Registry
	follower     *registry.Follower
	mirror       *mirror.Mirror
	mirrorLoaded chan struct{} // closed once etcd has been read
	authors      *ruleAuthors
	actions      *actions.Log
	lost         *lost.Finder

	// These take in the workers' feeds.
	feedListener *serve.Listener
	feedAddress  string // as advertised to workers
	receiver     *ingest.Receiver
	hot          *hot.Table

	// These serve the pages and the API.
	httpListener net.Listener
	pages        pages
	guesses      *auth.GuessLimiter
	setup        *auth.Setup
}

// New checks the configuration, opens the database and binds the ports. It does
// not wait for etcd. Call Run next: it releases what New has taken.
func New(ctx context.Context, config Config) (*Console, error) {
	config.Retention = cmp.Or(config.Retention, DefaultRetention)
	config.MaxSize = cmp.Or(config.MaxSize, DefaultMaxSize)
	if err := config.check(); err != nil {
		return nil, err
	}

	c := &Console{
		config:       config,
		log:          logs.Limit(config.Logger),
		mirror:       mirror.New(),
		mirrorLoaded: make(chan struct{}),
		authors:      newRuleAuthors(),
		lost:         lost.NewFinder(),
		hot:          hot.NewTable(),
		guesses:      auth.NewGuessLimiter(),
		setup:        &auth.Setup{},
	}
	if err := c.open(ctx); err != nil {
		return nil, errors.Join(err, c.release())
	}

	c.actions = actions.NewLog(c.store, c.log)
	c.receiver = ingest.NewReceiver(c.mirror.Rules, c.hot, c.store, c.log)
	c.follower = &registry.Follower{Sources: mirror.Sources(), Apply: c.applyChanges, Log: c.log}
	return c, nil
}

// open does the steps of New that can fail. After a failure, release undoes those that were done.
func (c *Console) open(ctx context.Context) error {
	var err error
	c.pages, err = parsePages()
	if err != nil {
		return err
	}
	c.registry, err = registry.OpenWithPassword(c.config.Etcd, c.config.GetEtcdPassword, c.log)
	if err != nil {
		return err
	}
	if err := c.listen(); err != nil {
		return err
	}
	c.store, err = store.Open(ctx, c.config.DataDir)
	if err != nil {
		return err
	}

	accounts, err := c.store.Accounts(ctx)
	if err != nil {
		return err
	}
	needsAdmin := len(accounts) == 0 || c.config.ResetAdmin
	if needsAdmin && !c.config.NoLogin {
		c.setup.Offer()
	}
	return nil
}

func (c *Console) listen() error {
	refused := func(peer net.Addr) {
		c.log.Warn("refused a feed from outside the allowed networks; add it with --allow", "peer", peer.String())
	}

	var err error
	c.feedListener, err = serve.Listen("--listen", c.config.Listen, c.config.Allow, refused)
	if err != nil {
		return err
	}
	c.feedAddress, err = serve.Advertise(c.config.Advertise, c.feedListener.Addr(), c.config.Etcd.Endpoints)
	if err != nil {
		return err
	}

	c.httpListener, err = net.Listen("tcp", c.config.HTTP)
	if err != nil {
		return fmt.Errorf("%w; give the console's pages a free HOST:PORT", err)
	}
	return nil
}

func (c *Console) release() error {
	if c.registry != nil {
		c.registry.Close()
	}
	if c.feedListener != nil {
		_ = c.feedListener.Close() // Run may have closed it
	}
	if c.httpListener != nil {
		_ = c.httpListener.Close()
	}
	if c.store != nil {
		return c.store.Close()
	}
	return nil
}

// URL returns the address of the pages, as seen from this host.
func (c *Console) URL() string {
	scheme := "http://"
	if c.config.TLS != nil {
		scheme = "https://"
	}

	address := *c.httpListener.Addr().(*net.TCPAddr)
	if address.IP.IsUnspecified() {
		address.IP = net.IPv4(127, 0, 0, 1)
	}
	return scheme + address.String()
}

// SetupURL returns the one-time link that creates the admin, or "" if that is done.
func (c *Console) SetupURL() string {
	if code := c.setup.Code(); code != "" {
		return c.URL() + "/setup?code=" + code
	}
	return ""
}

// Run serves until ctx ends, stores what it has been sent, and returns when all its goroutines have.
func (c *Console) Run(ctx context.Context) error {
	c.log.Info("console started", "url", c.URL(), "feed", c.feedAddress)

	var running sync.WaitGroup
	running.Go(func() { c.follower.Run(ctx, c.registry) })
	running.Go(func() { c.checkWorkerLeases(ctx) })
	running.Go(func() { c.learnPinEnds(ctx) })
	running.Go(func() { c.actions.Run(ctx) })
	running.Go(func() { c.cleanUp(ctx) })
	running.Go(func() { serve.HTTP(ctx, c.httpListener, c.config.TLS, c.handler(), c.log) })

	// A key's rule is recorded with it, so the feed waits for the rules.
	select {
	case <-c.mirrorLoaded:
		running.Go(func() { c.advertise(ctx) })
		running.Go(func() { c.receiver.Run(ctx, c.feedListener) })
		running.Go(func() { c.receiver.RecordTop(ctx, c.recordedApps, c.mirror.Serving) })
	case <-ctx.Done():
	}

	running.Wait()
	return c.release()
}

// advertise keeps the feed's address in etcd, where workers look for it.
func (c *Console) advertise(ctx context.Context) {
	key := registry.Consoles.Key(c.feedAddress, "")
	c.registry.Advertise(ctx, key, c.feedAddress, 0, c.log, func(bool) {})
}

// cleanUp deletes cooled keys and old history until ctx ends.
func (c *Console) cleanUp(ctx context.Context) {
	pace.Repeat(ctx, cleanupInterval, func() {
		now := time.Now()
		c.hot.Expire(now)
		err := c.store.Prune(ctx, now.Add(-c.config.Retention), c.config.MaxSize)
		if err != nil && ctx.Err() == nil {
			c.log.Error("cannot delete old history", "error", err)
		}
	})
}
