// Package link is the client's side of the worker protocol: a [Conn] to one
// worker, and a [Pool] that stays connected to all of an app's.
package link

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"github.com/hotkey/hotkey/proto"
)

const (
	pingEvery = 2 * time.Second
	// Silence is how long a worker may say nothing before it is given up.
	Silence     = 5 * time.Second
	dialTimeout = 3 * time.Second
	// maxUnsent bounds what waits for a slow worker, in bytes.
	maxUnsent = 4 << 20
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
type Conn struct {
	socket net.Conn
	ping   []byte
	wake   chan struct{}
	alive  context.Context
	fail   context.CancelCauseFunc
	loops  sync.WaitGroup

	mu     sync.Mutex
	unsent net.Buffers
	size   int
	pongs  []chan struct{} // one for each ping under way, oldest first
}

// Dial connects and returns once the worker has answered, by which time
// OnPush has had the keys that are already hot.
func Dial(ctx context.Context, address string, o Options) (*Conn, error) {
	envelope := proto.NewEnvelope(proto.Type_HELLO, o.App)
	if o.Token != "" {
		envelope.Token = &o.Token
	}
	hello, helloErr := proto.Encode(envelope)
	ping, pingErr := proto.Encode(proto.NewEnvelope(proto.Type_PING, o.App))
	if err := errors.Join(helloErr, pingErr); err != nil {
		return nil, err
	}
	socket, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	c := &Conn{socket: socket, ping: ping, wake: make(chan struct{}, 1)}
	c.alive, c.fail = context.WithCancelCause(context.Background())
	answered, _ := c.enqueue(hello, true)
	c.loops.Go(func() { c.fail(c.read(o.OnPush)); _ = socket.Close() })
	c.loops.Go(c.write)
	if err := c.await(ctx, answered); err != nil {
		c.Close()
		return nil, fmt.Errorf("worker %s: %w", address, err)
	}
	return c, nil
}

// Send queues frames, which the caller must not change afterwards. It never waits.
func (c *Conn) Send(frames []byte) error {
	_, err := c.enqueue(frames, false)
	return err
}

// Deliver sends frames, if any, and waits until the worker has read them and all before them.
func (c *Conn) Deliver(ctx context.Context, frames []byte) error {
	answered, err := c.enqueue(frames, true)
	if err != nil {
		return err
	}
	return c.await(ctx, answered)
}

func (c *Conn) await(ctx context.Context, answered <-chan struct{}) error {
	select {
	case <-answered:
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
	c.fail(net.ErrClosed)
	_ = c.socket.Close()
	c.loops.Wait()
}

// enqueue may put a ping behind the frames. Workers read in order, so its pong confirms them.
func (c *Conn) enqueue(frames []byte, ping bool) (answered chan struct{}, err error) {
	if err := c.Err(); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.size >= maxUnsent {
		return nil, ErrBacklog
	}
	c.unsent, c.size = append(c.unsent, frames), c.size+len(frames)
	if ping {
		answered = make(chan struct{})
		c.unsent, c.size, c.pongs = append(c.unsent, c.ping), c.size+len(c.ping), append(c.pongs, answered)
	}
	select {
	case c.wake <- struct{}{}:
	default:
	}
	return answered, nil
}

func (c *Conn) write() {
	pings := time.NewTicker(pingEvery)
	defer pings.Stop()
	for {
		select {
		case <-c.Done():
			return
		case <-pings.C:
			_, _ = c.enqueue(nil, true) // if this fails, the silence that follows ends the connection
		case <-c.wake:
			c.mu.Lock()
			frames, size := c.unsent, c.size
			c.unsent = nil
			c.mu.Unlock()
			_ = c.socket.SetWriteDeadline(time.Now().Add(2 * Silence))
			if _, err := frames.WriteTo(c.socket); err != nil {
				// A worker that has closed may have said why, so let the reader finish first.
				select {
				case <-c.Done():
				case <-time.After(time.Second):
					c.fail(err)
					_ = c.socket.Close()
				}
				return
			}
			c.mu.Lock()
			c.size -= size
			c.mu.Unlock()
		}
	}
}

// An impatientReader fails after Silence.
type impatientReader struct{ net.Conn }

func (r impatientReader) Read(p []byte) (int, error) {
	_ = r.SetReadDeadline(time.Now().Add(Silence))
	n, err := r.Conn.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("no answer for %v", Silence)
	}
	return n, err
}

func (c *Conn) read(onPush func(*proto.Record)) error {
	frames := proto.NewReader(impatientReader{c.socket})
	var record proto.Record
	for {
		f, err := frames.Read()
		if err != nil {
			return err
		}
		switch f.Type {
		case proto.Type_PUSH:
			for onPush != nil && f.Next(&record) {
				onPush(&record)
			}
			if err := f.Err(); err != nil {
				return err
			}
		case proto.Type_PONG:
			c.mu.Lock()
			if len(c.pongs) > 0 {
				close(c.pongs[0])
				c.pongs = c.pongs[1:]
			}
			c.mu.Unlock()
		case proto.Type_EMPTY:
			if e, err := f.Envelope(); err == nil && e.Refusal != nil {
				return fmt.Errorf("refused: %.200q", e.GetRefusal())
			}
		}
	}
}
