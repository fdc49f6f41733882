// Package session serves one client: it relays between the client's connection and
// one to Redis, and answers what it can from the cache.
//
//	          requests.go                    replies.go
//	client ──▶ scan, count ──▶ Redis ──▶ scan, pair with its command ──▶ out ──▶ client
//	               │                            ▲                        ▲
//	               ├── what each command needs ─┘ (queue.go)             │
//	               └── a reply from memory, if none is owed before it ───┘
//
// Each direction has a goroutine. Both hold Session.mu except while they read, write or wait, so
// the code can be read as if it were single-threaded. Session.mu is taken before the cache's lock.
//
// A client may send a long pipeline before it reads anything, and Redis allows that by
// buffering without limit. So the session never stops reading commands for long just because
// replies are backed up. It relays them instead, and leaves the buffering to Redis.
package session

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/proxy/internal/buffers"
	"github.com/hotkey/hotkey/proxy/internal/cache"
	"github.com/hotkey/hotkey/proxy/internal/cluster"
	"github.com/hotkey/hotkey/proxy/internal/socket"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// Config is what a session needs from its proxy.
type Config struct {
	Cache   *cache.Cache
	Keeper  *upstream.LinkKeeper // of the server that the session is connected to
	Buffers *buffers.Pool
	// Announce is told of each key that is written on a server without tracking.
	Announce func(key string)
	// Translate may wait for the cluster's nodes to be listed.
	Translate cluster.Translator
	Counts    *Counts
	// Traffic is told of the session's uses and bytes, and Node names its server there.
	Traffic *instance.Instance
	Node    string
}

// Counts are shared by all sessions.
type Counts struct {
	// Each command is in one of these. Confirmed ones were answered from memory, but first waited for Redis.
	Served, Confirmed, Relayed atomic.Uint64

	Unpaired atomic.Uint64 // sessions that have stopped pairing replies, and only relay
}

// A Session is one client's connection, with its own connection to Redis.
type Session struct {
	Config
	client, redis *socket.Conn
	writers       sync.WaitGroup

	mu       sync.Mutex
	progress sync.Cond // a reply has come, output has left, or the session has closed
	closed   bool
	ending   bool // a drain takes no more commands

	charged int // the bytes currently charged to Buffers by charge

	identity identity
	requests requests
	queue    queue
	replies  replies
	out      output
	state    state
	meter    meter

	// unpaired is set for good once replies can no longer be paired with commands. See unpaired.go.
	unpaired *unpaired
}

// New returns a session that owns both connections. The connection to Redis must be new.
func New(config Config, client *socket.Conn, redis net.Conn) *Session {
	s := &Session{Config: config, client: client, redis: socket.New(redis, config.Buffers)}
	s.progress.L = &s.mu
	s.out.pool = config.Buffers
	s.identity.Identity = upstream.Identity{Connected: time.Now(), Address: redis.RemoteAddr().String()}
	return s
}

// Run serves until either side closes, or ctx ends.
func (s *Session) Run(ctx context.Context) {
	defer context.AfterFunc(ctx, s.close)()

	var loops sync.WaitGroup
	loops.Go(s.requestLoop)
	s.replyLoop()
	s.close()
	loops.Wait()
	s.writers.Wait()

	// A write whose reply never came may still have been carried out.
	s.mu.Lock()
	defer s.mu.Unlock()
	s.apply(s.takeOutstanding())

	s.Buffers.Charge(-s.charged)
	s.Buffers.Put(s.requests.unsent)
	s.out.discard()
}

// CloseIfRedisIsDead ends the session if Redis's host has stopped acknowledging
// its commands, and says whether it did. Keep-alives look after an idle session.
func (s *Session) CloseIfRedisIsDead() bool {
	s.mu.Lock()
	inFlight := !s.queue.empty() || s.unpaired != nil || s.requests.split || s.requests.ended
	s.mu.Unlock()
	if !inFlight || !s.redis.PeerIsDead() {
		return false
	}

	// Should the host return, it must not get commands that the client has since tried elsewhere.
	s.redis.ResetOnClose()
	go s.close() // closing TLS may wait for a write
	return true
}

func (s *Session) close() {
	s.mu.Lock()
	s.closed = true
	s.progress.Broadcast()
	s.mu.Unlock()

	// Close waits for a connection's read loop, which may be blocked writing to the other connection.
	_ = s.client.SetWriteDeadline(time.Now())
	_ = s.redis.SetWriteDeadline(time.Now())
	_ = s.client.Close()
	_ = s.redis.Close()
}

// charge accounts in the buffer pool for the memory of the queue, of the meter, and of a command that is half read.
func (s *Session) charge() {
	held := s.queue.size + s.meter.size + s.requests.scanner.Held()
	held -= held % buffers.Small // so that small amounts cost no atomic operation
	if held != s.charged {
		s.Buffers.Charge(held - s.charged)
		s.charged = held
	}
}

// passOnReset makes closing conn reset it, if that is how the session's other connection has ended.
func passOnReset(conn *socket.Conn, otherEnd error) {
	if errors.Is(otherEnd, syscall.ECONNRESET) {
		conn.ResetOnClose()
	}
}

// await sends what is ready in both directions, and then waits until done holds or the time is up.
func (s *Session) await(until time.Time, done func() bool) bool {
	s.flush()
	if done() {
		return true
	}

	timer := time.AfterFunc(time.Until(until), func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.progress.Broadcast()
	})
	defer timer.Stop()
	for !done() && !s.closed && time.Now().Before(until) {
		s.progress.Wait()
	}
	return done()
}
