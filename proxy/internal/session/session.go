// Package session serves one client: it relays between the client's connection and
// one to Redis, and answers what it can from the cache.
//
//	          requests.go                    replies.go
//	client ──▶ scan, count ──▶ Redis ──▶ scan, pair with its command ──▶ out ──▶ client
//	               │                            ▲                        ▲
//	               ├── what each command needs ─┘ (queue.go)             │
//	               └── a reply from memory, if none is owed before it ───┘
//
// Each direction has a goroutine. Both hold Session.mu except while they read,
// write or wait, so the rest can be read as if there were one. The cache's lock comes after it.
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

	"github.com/hotkey/hotkey/proxy/internal/cache"
	"github.com/hotkey/hotkey/proxy/internal/cluster"
	"github.com/hotkey/hotkey/proxy/internal/resp"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// A read buffer starts small, and grows to the larger size once a read fills it.
const (
	smallBuffer = 4 << 10
	largeBuffer = 64 << 10
)

// Config is what a session needs from its proxy.
type Config struct {
	Cache   *cache.Cache
	Tracker *upstream.Tracker // of the server that the session is connected to
	// Announce is told of each key that is written on a server without tracking.
	Announce func(key string)
	// Translate may wait for the cluster's nodes to be listed.
	Translate cluster.Translator
	Counts    *Counts
}

// Counts are shared by all sessions.
type Counts struct {
	Served, Relayed atomic.Uint64 // commands
	Unpaired        atomic.Uint64 // sessions that have come to only relay
}

// A Session is one client's connection, with its own connection to Redis.
type Session struct {
	Config
	client, redis net.Conn
	draining      atomic.Bool
	writers       sync.WaitGroup

	mu       sync.Mutex
	progress sync.Cond // a reply has come, output has left, or the session has closed
	closed   bool

	requests requests
	queue    queue
	replies  replies
	out      output
	state    state

	// unpaired is set for good once replies can no longer be paired with commands. See unpaired.go.
	unpaired *unpaired
}

// New returns a session that owns both connections.
func New(config Config, client, redis net.Conn) *Session {
	s := &Session{Config: config, client: client, redis: redis}
	s.progress.L = &s.mu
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
}

func (s *Session) close() {
	s.mu.Lock()
	s.closed = true
	s.progress.Broadcast()
	s.mu.Unlock()

	_ = s.client.Close()
	_ = s.redis.Close()
}

// closeWrite tells the peer that nothing more will come, and leaves the other direction open.
func closeWrite(conn net.Conn) {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // a failure shows in the other direction too
	}
}

// passOnReset makes closing to reset the connection, if that is how the other one ended.
func passOnReset(cause error, to net.Conn) {
	if tcp, ok := to.(*net.TCPConn); ok && errors.Is(cause, syscall.ECONNRESET) {
		_ = tcp.SetLinger(0)
	}
}

// A reader reads a connection into a buffer that grows with need.
type reader struct {
	conn   net.Conn
	buffer []byte
	filled bool // the last read filled the buffer, so more is probably waiting
}

// read returns some bytes, which are valid until the next read, or else an error.
func (r *reader) read() ([]byte, error) {
	if r.buffer == nil {
		r.buffer = make([]byte, smallBuffer)
	} else if r.filled && len(r.buffer) < largeBuffer {
		r.buffer = make([]byte, largeBuffer)
	}

	n, err := r.conn.Read(r.buffer)
	r.filled = n == len(r.buffer)
	if n > 0 {
		return r.buffer[:n], nil // an error will come again
	}
	return nil, err
}

// emptied returns a buffer for reuse, or nil if one large message has made it too big to keep.
func emptied(buffer []byte) []byte {
	if cap(buffer) > 2*largeBuffer {
		return nil
	}
	return buffer[:0]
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

// idle says whether every command has been answered, and every reply has left.
func (s *Session) idle() bool {
	return s.queue.empty() && !s.replies.scanner.Inside() && s.out.backlog() == 0
}

// ping is sent on the client's connection, and its reply is hidden. See Session.admitted.
func ping() []byte { return resp.AppendCommand(nil, "PING") }
