package bench

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// sendBuffer keeps a backlog from filling the cache that a local worker shares with us.
const sendBuffer = 64 << 10

// A conn is a bare connection. Unlike a client's it blocks when the worker is
// behind, and never gives up on one that is merely slow.
type conn struct {
	net.Conn
	app   string
	batch *proto.Batch
	ended chan struct{}
	err   error // why, once ended is closed
}

// dial returns once the worker has taken in the hello. onPush may be nil.
func dial(ctx context.Context, address, app string, onPush func(*proto.Record)) (*conn, error) {
	socket, err := (&net.Dialer{Timeout: patience}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; check that the worker runs, and that ulimit -n allows this many connections", err)
	}
	_ = socket.(*net.TCPConn).SetWriteBuffer(sendBuffer)
	c := &conn{Conn: socket, app: app, batch: proto.NewBatch(proto.Type_REPORT, app), ended: make(chan struct{})}
	ponged := make(chan struct{}, 1)
	go func() {
		defer close(c.ended)
		defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
		c.err = fmt.Errorf("worker %s: %w", address, c.read(onPush, ponged))
	}()
	hello, _ := proto.Encode(proto.NewEnvelope(proto.Type_HELLO, app)) // the name is ours
	ping, _ := proto.Encode(proto.NewEnvelope(proto.Type_PING, app))
	if err = c.send(append(hello, ping...)); err == nil {
		_, err = await(c, ponged)
	}
	if err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func (c *conn) read(onPush func(*proto.Record), ponged chan<- struct{}) error {
	frames := proto.NewReader(c.Conn)
	for record := new(proto.Record); ; {
		f, err := frames.Read()
		if err != nil {
			return err
		}
		switch f.Type {
		case proto.Type_PUSH:
			for onPush != nil && f.Next(record) {
				onPush(record)
			}
		case proto.Type_PONG:
			signal(ponged, struct{}{})
		case proto.Type_EMPTY:
			if e, err := f.Envelope(); err == nil && e.Refusal != nil {
				return fmt.Errorf("refused: %.200q", e.GetRefusal())
			}
		}
	}
}

// await receives what c's worker owes.
func await[T any](c *conn, from <-chan T) (value T, err error) {
	select {
	case value = <-from:
		return value, nil
	case <-c.ended:
		return value, c.err
	case <-time.After(patience):
		return value, fmt.Errorf("worker %s has confirmed nothing for %v; it is stuck or drops reports", c.RemoteAddr(), patience)
	}
}

func (c *conn) send(frames []byte) error {
	_ = c.SetWriteDeadline(time.Now().Add(patience))
	_, err := c.Write(frames)
	return err
}

// add puts one use of key in the next frame.
func (c *conn) add(key string) {
	c.batch.Add(&proto.Record{Key: []byte(key), App: []byte(c.app), Time: time.Now().UnixMilli(), Count: 1})
}

// report sends what was added, and one use of key.
func (c *conn) report(key string) error {
	c.add(key)
	return c.send(c.batch.Take())
}

func (c *conn) close() {
	_ = c.Close()
	<-c.ended
}

// A crew is one app's connections to one worker.
type crew struct {
	conns     []*conn
	marks     int
	confirmed chan struct{}
}

// connect opens n connections until the run ends. onPush, if set, is told of the pushes to the first, markers apart.
func (r *run) connect(ctx context.Context, worker, app string, n int, onPush func(*proto.Record)) (*crew, error) {
	w := &crew{confirmed: make(chan struct{}, 16)}
	listen := func(record *proto.Record) {
		if bytes.HasPrefix(record.Key, []byte(markerPrefix)) {
			signal(w.confirmed, struct{}{})
		} else if onPush != nil && !bytes.HasPrefix(record.Key, []byte(probePrefix)) {
			onPush(record)
		}
	}
	for range n {
		c, err := dial(ctx, worker, app, listen)
		if err != nil {
			return nil, err
		}
		w.conns, r.cleanUp, listen = append(w.conns, c), append(r.cleanUp, c.close), nil
	}
	return w, nil
}

// mark sends a new marker behind all that was sent or added.
func (w *crew) mark() error {
	w.marks++
	for _, c := range w.conns {
		if err := c.report(fmt.Sprint(markerPrefix, w.marks)); err != nil {
			return err
		}
	}
	return nil
}

// confirm waits for the oldest marker that is under way.
func (w *crew) confirm() error {
	_, err := await(w.conns[0], w.confirmed)
	return err
}

// eachCrew does the same with all, up to the first error.
func eachCrew(crews []*crew, do func(*crew) error) error {
	for _, w := range crews {
		if err := do(w); err != nil {
			return err
		}
	}
	return nil
}
