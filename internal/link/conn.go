// Package link is the client's side of the worker protocol: a [Conn] to one
// worker, and a [Pool] that stays connected to all of an app's.
//
// # Locks
//
// Pool.mu guards the list of workers, and Conn.mu one connection's queue. Neither is held while the other
// is taken, while waiting for the network, or during a call of OnPush or DropAll. So OnPush may take the caller's own
// locks, and the caller may call Pool.Note, Pool.Routes and Conn.Send under any lock. The two Close methods
// wait for OnPush to return, so they must not be called from OnPush, or under a lock that OnPush takes.
package link

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/track"
	"github.com/hotkey/hotkey/proto"
)

const (
	// PingEvery is the time between two pings of a connection.
	PingEvery = time.Second
	// Silence is the timeout for hearing from a worker, after which its connection is closed.
	Silence     = 5 * time.Second
	dialTimeout = 3 * time.Second
	// writeTimeout ends a connection to a worker that talks but does not read.
	writeTimeout = 2 * Silence
	// refusalWait is how long a failed write waits for the worker's reason to be read.
	refusalWait = time.Second
	// maxUnsent bounds the bytes queued for a slow worker. The frames that cross the limit are still accepted.
	maxUnsent = 4 << 20
	// Bulk is a number of bytes that is worth a write of its own. Holding back more would only bring maxUnsent nearer.
	Bulk = 64 << 10
	// maxKeptBuffer is the size of the largest buffer that is used again. A connection has two.
	maxKeptBuffer = 2 << 20
)

// ErrBacklog means that the worker does not take frames as fast as they come.
var ErrBacklog = errors.New("the worker is not keeping up")

// Options say who connects, and where pushes go.
type Options struct {
	App, Token string
	// OnPush, if set, is called for each pushed key on the connection's own
	// goroutine. The record is valid during the call.
	OnPush func(*proto.Record)
}

// A Conn is a connection to a worker. It is safe for concurrent use.
//
// It has two goroutines. The writer sends what is queued, and a ping if none has been
// asked for in PingEvery. The reader passes pushes on, and matches pongs to pings.
type Conn struct {
	socket    net.Conn
	pingFrame []byte // encoded once
	pingDue   *time.Timer
	wake      chan struct{}   // tells the writer that something is queued
	alive     context.Context // ends with the connection; its cause says why
	fail      context.CancelCauseFunc

	takesPacked   atomic.Bool
	ranks         atomic.Bool
	knowsPatterns atomic.Bool
	knowsLimits   atomic.Bool
	wantsAllKeys  atomic.Bool
	trafficRows   atomic.Uint32
	rankings      chan *proto.Ranking // the answer to the one query under way

	loops   sync.WaitGroup
	written []byte // the writer's spare buffer, which it swaps for unsent

	mu          sync.Mutex
	unsent      []byte
	unsentBytes int       // includes the bytes that are being written
	pings       []*ping   // the unanswered pings, oldest first
	lastPong    time.Time // zero until the first
	pace        Pace      // of the last pong
}

// A ping waits for its pong.
type ping struct {
	sent     time.Time
	answered chan struct{}
}

// Dial connects and returns once the worker has answered, by which time
// OnPush has had the keys that are already hot.
func Dial(ctx context.Context, address string, o Options) (*Conn, error) {
	hello := &proto.Tracking{SendOnly: new(o.OnPush == nil)}
	return dial(ctx, address, o, hello, hooks{push: o.OnPush})
}

// DialListed is Dial for a caller that has just read the listing from etcd, and keeps no Pool.
// It fails if another process than the listed worker answers.
func DialListed(ctx context.Context, listing registry.Listing, o Options) (*Conn, error) {
	hello := &proto.Tracking{SendOnly: new(o.OnPush == nil)}
	return dial(ctx, listing.Address, o, hello, hooks{
		welcome: func(welcome *proto.Welcome) error { return track.CheckListed(listing, welcome) },
		push:    o.OnPush,
	})
}

func dial(ctx context.Context, address string, o Options, tracking *proto.Tracking, h hooks) (*Conn, error) {
	envelope := proto.NewEnvelope(proto.Type_HELLO, o.App)
	envelope.Tracking = tracking
	if tracking != nil {
		tracking.Patterns = new(true)
	}
	if o.Token != "" {
		envelope.Token = &o.Token
	}
	hello, helloErr := proto.Encode(envelope)
	pingFrame, pingErr := proto.Encode(proto.NewEnvelope(proto.Type_PING, o.App))
	if err := errors.Join(helloErr, pingErr); err != nil {
		return nil, err
	}

	dialer := net.Dialer{Timeout: dialTimeout}
	socket, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}

	c := &Conn{socket: socket, pingFrame: pingFrame, wake: make(chan struct{}, 1), rankings: make(chan *proto.Ranking, 1)}
	c.alive, c.fail = context.WithCancelCause(context.Background())
	c.pingDue = time.NewTimer(PingEvery)
	first, _ := c.enqueue(hello, withPing) // a new connection has neither ended nor a backlog
	c.flushSoon()
	c.loops.Go(func() { c.end(c.readLoop(h)) })
	c.loops.Go(c.writeLoop)

	if err := c.await(ctx, first); err != nil {
		c.Close()
		return nil, fmt.Errorf("worker %s: %w", address, err)
	}
	return c, nil
}

// TakesPacked says whether the worker has announced that it reads packed reports.
func (c *Conn) TakesPacked() bool { return c.takesPacked.Load() }

// Queue keeps a copy of frames for the connection's next write, and never waits.
// It starts that write only if Bulk bytes are queued.
func (c *Conn) Queue(frames []byte) error {
	_, err := c.enqueue(frames, withoutPing)
	return err
}

// QueueUnlessBehind is Queue for what matters less than reports and drops, and must leave them most of the room.
func (c *Conn) QueueUnlessBehind(frames []byte) error {
	c.mu.Lock()
	behind := c.unsentBytes > maxUnsent/4
	c.mu.Unlock()
	if behind {
		return ErrBacklog
	}
	return c.Queue(frames)
}

// Send is Queue, but always starts the write.
func (c *Conn) Send(frames []byte) error {
	defer c.flushSoon()
	return c.Queue(frames)
}

// Deliver sends frames, if any, and waits until the worker has read them and all before them.
func (c *Conn) Deliver(ctx context.Context, frames []byte) error {
	p, err := c.enqueue(frames, withPing)
	c.flushSoon()
	if err != nil {
		return err
	}
	return c.await(ctx, p)
}

func (c *Conn) await(ctx context.Context, p *ping) error {
	select {
	case <-p.answered:
		return nil
	case <-c.Done():
		return c.Err()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Done is closed when the connection has ended.
func (c *Conn) Done() <-chan struct{} { return c.alive.Done() }

// Err says why the connection has ended, or is nil.
func (c *Conn) Err() error { return context.Cause(c.alive) }

// Close ends the connection and waits for its goroutines.
func (c *Conn) Close() {
	c.end(net.ErrClosed)
	c.loops.Wait()
}

// end closes the socket, which stops both goroutines. Err keeps the first cause.
func (c *Conn) end(cause error) {
	c.fail(cause)
	_ = c.socket.Close()
}

// The values of enqueue's addPing.
const (
	withPing    = true
	withoutPing = false
)

// enqueue queues frames for the writer. With addPing, it queues a ping behind them,
// and returns that ping. Workers read in order, so the pong confirms the frames.
func (c *Conn) enqueue(frames []byte, addPing bool) (p *ping, err error) {
	if err := c.Err(); err != nil {
		return nil, err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	// A bare ping always fits. Without pongs, a worker that is only slow would be taken for dead.
	if c.unsentBytes >= maxUnsent && len(frames) > 0 {
		return nil, ErrBacklog
	}
	c.unsent = append(c.unsent, frames...)
	c.unsentBytes += len(frames)
	if addPing {
		c.unsent = append(c.unsent, c.pingFrame...)
		c.unsentBytes += len(c.pingFrame)
		p = &ping{sent: time.Now(), answered: make(chan struct{})}
		c.pings = append(c.pings, p)
	}
	if len(c.unsent) >= Bulk {
		c.wakeWriter()
	}
	return p, nil
}

// flushSoon wakes the writer, if anything is queued.
func (c *Conn) flushSoon() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.unsent) > 0 {
		c.wakeWriter()
	}
}

func (c *Conn) wakeWriter() {
	select {
	case c.wake <- struct{}{}:
	default: // the writer has been woken already
	}
}

// keepAlive sends a ping, and sets the writer's timer for the next one.
func (c *Conn) keepAlive(next time.Duration) {
	if c.pongOverdue() {
		c.end(fmt.Errorf("no answer to a ping for %v", Silence))
		return
	}
	_, _ = c.enqueue(nil, withPing) // This fails only if the connection has ended.
	c.flushSoon()
	c.pingDue.Reset(next)
}

func (c *Conn) writeLoop() {
	for {
		select {
		case <-c.Done():
			return
		case <-c.pingDue.C:
			c.keepAlive(PingEvery)
		case <-c.wake:
			if err := c.flush(); err != nil {
				// A worker that has closed may have said why, so let the reader finish first.
				select {
				case <-c.Done():
				case <-time.After(refusalWait):
					c.end(err)
				}
				return
			}
		}
	}
}

// pongOverdue says whether the worker has stopped answering pings, even if it still pushes, as when only the
// direction to the worker is cut. The first pong has no timeout, as it may be queued behind many hot keys.
func (c *Conn) pongOverdue() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.lastPong.IsZero() || len(c.pings) == 0 {
		return false
	}
	return time.Since(c.lastPong) > Silence && time.Since(c.pings[0].sent) > Silence
}

// flush writes all that is queued. The bytes count towards maxUnsent until the write ends.
func (c *Conn) flush() error {
	c.mu.Lock()
	frames := c.unsent
	c.unsent = c.written
	c.mu.Unlock()

	_ = c.socket.SetWriteDeadline(time.Now().Add(writeTimeout))
	if _, err := c.socket.Write(frames); err != nil {
		return err
	}

	c.written = frames[:0]
	if cap(frames) > maxKeptBuffer {
		c.written = nil
	}

	c.mu.Lock()
	c.unsentBytes -= len(frames)
	c.mu.Unlock()
	return nil
}
