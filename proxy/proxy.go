// Package proxy gives any Redis client the benefit of hotkey. It runs beside an
// application, relays its commands to Redis, counts their keys as an instance of
// the app, and answers reads of hot keys from memory.
//
// Each client has its own connection to Redis, which package session serves. For each server the
// proxy also has one connection of its own, the link, on which it receives invalidations for
// every writer's changes (package upstream). Package cache decides which replies may be served.
package proxy

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/logs"
	"github.com/hotkey/hotkey/internal/serve"
	"github.com/hotkey/hotkey/proxy/internal/buffers"
	"github.com/hotkey/hotkey/proxy/internal/cache"
	"github.com/hotkey/hotkey/proxy/internal/session"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// The order of locks is: a session's, Proxy.listing, Proxy.mu, the cache's, a link's, and then the client's.

// A Proxy serves one app, in front of one Redis server, cluster or set of replicas.
type Proxy struct {
	config    Config
	log       *slog.Logger
	redis     upstream.Server
	seeds     []upstream.Server
	sentinels []upstream.Server

	buffers   buffers.Pool
	hotkeys   *client.Client
	cache     *cache.Cache
	announcer *cache.Announcer
	listener  net.Listener
	http      net.Listener // nil for none

	// The stages of a shutdown, in order. See stop.go.
	stopping     atomic.Bool
	draining     context.Context // cancelling it closes the ports, and each session once it has finished
	drain        context.CancelFunc
	dialling     context.Context // cancelling it closes the clients that have not reached Redis
	stopDialling context.CancelFunc
	alive        context.Context // cancelling it closes everything
	stop         context.CancelFunc

	accepting sync.WaitGroup
	serving   sync.WaitGroup
	running   sync.WaitGroup // all else

	counts             session.Counts
	connections        atomic.Int64
	fittingConnections int // Config.MaxConnections, or as many as the file descriptors allow
	refusals           [refusalCount]atomic.Uint64

	listing      sync.Mutex // held while the cluster's nodes are asked for
	listedInVain time.Time  // when a listing last failed to find the node sought
	nodeCount    atomic.Int64
	hasNodes     chan struct{} // closed when the first nodes are known
	foundNodes   func()        // closes it

	mu         sync.Mutex
	sessions   map[*session.Session]*node
	entry      *node            // the server for clients of Config.Listen; nil until Sentinel has named it
	hasEntry   chan struct{}    // closed when entry is first set
	nodes      map[string]*node // of a cluster, by Server.Address
	byName     map[string]*node // the same, by each address that Redis uses
	standalone bool             // the server has said that it is no cluster
}

// New checks the configuration and binds the ports. It waits for neither Redis nor etcd.
// Call Run to serve, and to release the ports.
func New(config Config) (*Proxy, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	redis, sentinels, err := config.servers()
	if err != nil {
		return nil, err
	}
	seeds, err := config.seeds(redis)
	if err != nil {
		return nil, err
	}

	p := &Proxy{
		config:    config,
		log:       logs.Limit(config.Client.Logger),
		redis:     redis,
		sentinels: sentinels,
		announcer: cache.NewAnnouncer(config.MaxAge),
		seeds:     seeds,
		sessions:  map[*session.Session]*node{},
		hasEntry:  make(chan struct{}),
		hasNodes:  make(chan struct{}),
		nodes:     map[string]*node{},
		byName:    map[string]*node{},
	}
	const socketsEach = 2
	reserved := workerDescriptors + len(sentinels)
	if config.HTTP == "" {
		reserved -= serve.HTTPConnections() // which FitConnections keeps room for
	}
	p.fittingConnections = serve.FitConnections(config.MaxConnections, socketsEach, reserved, p.log)
	p.alive, p.stop = context.WithCancel(context.Background())
	p.dialling, p.stopDialling = context.WithCancel(p.alive)
	p.draining, p.drain = context.WithCancel(p.dialling)
	p.foundNodes = sync.OnceFunc(func() { close(p.hasNodes) })

	if err := p.open(); err != nil {
		p.release()
		return nil, err
	}
	return p, nil
}

func (p *Proxy) open() error {
	if err := p.bind(); err != nil {
		return err
	}

	config := p.config.Client
	config.OnChange = func(change client.Change) {
		p.announcer.OnChange(change)
		if p.config.Client.OnChange != nil {
			p.config.Client.OnChange(change)
		}
	}
	var err error
	p.hotkeys, err = client.New(p.alive, config)
	if err != nil {
		return err
	}

	p.cache, err = cache.New(p.hotkeys, p.config.MaxMemory, p.config.MaxAge)
	if err != nil {
		return fmt.Errorf("%w; see --max-memory", err)
	}
	return nil
}

// release ends whatever New and Run have started.
func (p *Proxy) release() {
	p.stop()
	p.serving.Wait()
	p.running.Wait()

	for _, l := range []net.Listener{p.listener, p.http} {
		if l != nil {
			_ = l.Close()
		}
	}

	if p.cache != nil {
		p.cache.Close()
	}
	if p.hotkeys != nil {
		p.hotkeys.Close()
	}
}

// Address returns where clients connect.
func (p *Proxy) Address() string { return p.listener.Addr().String() }

// HTTPAddress returns the address for health and metrics, or "".
func (p *Proxy) HTTPAddress() string {
	if p.http == nil {
		return ""
	}
	return p.http.Addr().String()
}

// Run serves until ctx ends, and then lets the commands under way finish. Call it once.
func (p *Proxy) Run(ctx context.Context) error {
	defer p.release()

	if p.sentinels == nil {
		p.setEntry(p.redis)
	} else {
		moved := func(address string) {
			p.log.Info("Sentinel names the master", "master", p.config.SentinelMaster, "address", address)
			p.setEntry(p.redis.At(address))
		}
		p.running.Go(func() { upstream.FollowMaster(p.alive, p.sentinels, p.config.SentinelMaster, moved, p.log) })
	}
	for _, seed := range p.seeds {
		p.running.Go(func() { p.askSeed(seed) })
	}
	p.running.Go(p.closeSessionsOfDeadHosts)
	p.running.Go(func() { p.announcer.Run(p.alive, p.hotkeys, p.log) })
	if p.http != nil {
		p.running.Go(func() { serve.HTTP(p.alive, p.http, nil, p.handler(), p.log) })
	}
	p.accept(p.draining, p.listener, nil)
	p.log.Info("the proxy is listening", "address", p.Address(), "app", p.config.Client.App)

	<-ctx.Done()
	p.finishSessions()
	return nil
}
