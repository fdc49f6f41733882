package proxy

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/internal/serve"
	"github.com/hotkey/hotkey/proxy/internal/cluster"
	"github.com/hotkey/hotkey/proxy/internal/session"
	"github.com/hotkey/hotkey/proxy/internal/socket"
)

const (
	// workerDescriptors is how many file descriptors are reserved for connections to workers.
	workerDescriptors = 16
	// checkRedisEvery is how often sessions are checked for a dead host.
	checkRedisEvery = time.Second
)

// A refusal is why a client's connection was closed at once.
type refusal int

const (
	notAllowed refusal = iota
	tooManyConnections
	redisUnreachable
	refusalCount
)

func (r refusal) String() string {
	return [...]string{"not_allowed", "max_connections", "redis_unreachable"}[r]
}

// accept serves a listener until ctx ends. Its clients go to target, or to p.entry if target is nil.
func (p *Proxy) accept(ctx context.Context, l net.Listener, target *node) {
	context.AfterFunc(ctx, func() { _ = l.Close() })
	// A client over the limit is closed before the next is accepted, so a flood of them takes one descriptor.
	handle := func(conn net.Conn) {
		if limit, fix := p.connectionLimit(); p.connections.Add(1) > limit {
			p.connections.Add(-1)
			p.log.Warn("refused a connection, as there are too many", "limit", limit, "fix", fix)
			p.turnAway(conn)
			return
		}
		p.serving.Go(func() { p.serveClient(conn, target) })
	}
	failed := func(err error) {
		p.log.Error("cannot accept a connection; each takes two file descriptors", "error", err)
	}
	p.accepting.Go(func() { serve.Each(l, handle, failed) })
}

// connectionLimit returns how many clients may be connected, and how to raise that.
func (p *Proxy) connectionLimit() (limit int64, fix string) {
	if p.fittingConnections == p.config.MaxConnections {
		return int64(p.config.MaxConnections), "raise --max-connections"
	}
	// A cluster's node takes as many descriptors as a client: a port and a link.
	return int64(p.fittingConnections) - p.nodeCount.Load(), "raise the limit on open files"
}

func (p *Proxy) turnAway(conn net.Conn) {
	p.refusals[tooManyConnections].Add(1)
	_, _ = conn.Write([]byte("-ERR max number of clients reached\r\n")) // Redis's words, which clients know
	_ = conn.Close()
}

func (p *Proxy) serveClient(conn net.Conn, target *node) {
	defer p.connections.Add(-1)
	defer func() { _ = conn.Close() }()
	client := socket.New(conn, &p.buffers)
	defer client.DiscardAhead()

	redis := p.connectFor(client, target)
	switch {
	case redis.err == nil:
		p.runSession(client, redis)
	case isShortage(redis.err):
		p.log.Warn("refused a connection, as the host has no descriptor, port or memory left for it", "error", redis.err)
		p.turnAway(conn)
	default:
		p.refusals[redisUnreachable].Add(1)
		p.log.Warn("cannot reach Redis, so a client's connection is closed", "error", redis.err)
	}
}

func isShortage(err error) bool {
	shortages := []syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.EADDRNOTAVAIL, syscall.ENOBUFS, syscall.ENOMEM}
	var errno syscall.Errno
	return errors.As(err, &errno) && slices.Contains(shortages, errno)
}

func (p *Proxy) runSession(client *socket.Conn, redis connection) {
	n := redis.node
	s := session.New(session.Config{
		Cache:    p.cache,
		Keeper:   n.keeper,
		Buffers:  &p.buffers,
		Announce: func(key string) { p.announcer.Wrote(key, p.hotkeys) },
		Translate: func(address cluster.Address) (cluster.Address, bool) {
			if address.Host == "" || address.Host == "?" {
				address.Host = hostOf(redis.conn.RemoteAddr())
			}
			port := p.portOf(address, n)
			return cluster.Address{Host: hostOf(client.LocalAddr()), Port: port}, port != 0
		},
		Counts:  &p.counts,
		Traffic: (*instance.Instance)(p.hotkeys),
		Node:    n.server.Address,
	}, client, redis.conn)

	defer p.register(s, n)()
	defer context.AfterFunc(p.draining, s.Drain)()
	s.Run(n.alive)
}

// register lists a session, until the returned function is called.
func (p *Proxy) register(s *session.Session, n *node) (unregister func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sessions[s] = n
	n.sessions++
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.sessions, s)
		n.sessions--
	}
}

func (p *Proxy) currentSessions() map[*session.Session]*node {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.sessions)
}

// closeSessionsOfDeadHosts closes the sessions whose Redis host has stopped answering.
// The clients' own TCP keep-alives cannot detect that, as they reach only the proxy.
func (p *Proxy) closeSessionsOfDeadHosts() {
	for pace.Sleep(p.alive, checkRedisEvery) == nil {
		for s, n := range p.currentSessions() {
			if s.CloseIfRedisIsDead() {
				p.log.Warn("Redis's host does not answer, so a client's connection is closed", "redis", n.server.Address)
			}
		}
	}
}

// hostOf returns an address's IP, or loopback for a Unix socket.
func hostOf(address net.Addr) string {
	if tcp, isTCP := address.(*net.TCPAddr); isTCP {
		return tcp.IP.String()
	}
	return "127.0.0.1"
}
