package bench

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// sendBuffer is small, so that a backlog does not fill the CPU cache that a local worker shares with us.
const sendBuffer = 64 << 10

// A conn is a bare connection. Unlike a client's it blocks when the worker is
// behind, and never gives up on one that is merely slow.
type conn struct {
	net.Conn
	app   string
	batch *proto.Batch
	ended chan struct{}
	err   error // why it ended; set before ended is closed
}

// dial returns once the worker has taken in the hello. onPush may be nil.
// The connection is closed when ctx ends.
func dial(ctx context.Context, address, app string, onPush func(*proto.Record)) (*conn, error) {
	dialer := net.Dialer{Timeout: workerTimeout}
	socket, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; check that the worker runs, and that ulimit -n allows this many connections", err)
	}
	_ = socket.(*net.TCPConn).SetWriteBuffer(sendBuffer)

	c := &conn{
		Conn:  socket,
		app:   app,
		batch: proto.NewBatch(proto.Type_REPORT, app),
		ended: make(chan struct{}),
	}
	ponged := make(chan struct{}, 1)
	go func() {
		defer close(c.ended)
		stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
		defer stop()

		err := c.read(onPush, ponged)
		c.err = fmt.Errorf("worker %s: %w", address, err)
	}()

	if err := c.greet(ponged); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

// greet sends a hello and a ping. The pong shows that the worker has read the hello.
func (c *conn) greet(ponged <-chan struct{}) error {
	// Encoding cannot fail, because we chose the app's name.
	hello, _ := proto.Encode(proto.NewEnvelope(proto.Type_HELLO, c.app))
	ping, _ := proto.Encode(proto.NewEnvelope(proto.Type_PING, c.app))
	if err := c.send(append(hello, ping...)); err != nil {
		return err
	}
	_, err := await(c, ponged)
	return err
}

// read handles frames until the connection ends, and returns why it did.
func (c *conn) read(onPush func(*proto.Record), ponged chan<- struct{}) error {
	frames := proto.NewReader(c.Conn)
	record := new(proto.Record)
	for {
		frame, err := frames.Read()
		if err != nil {
			return err
		}

		switch frame.Type {
		case proto.Type_PUSH:
			if onPush == nil {
				continue
			}
			for frame.Next(record) {
				onPush(record)
			}
		case proto.Type_PONG:
			trySend(ponged, struct{}{})
		case proto.Type_EMPTY:
			if envelope, err := frame.Envelope(); err == nil && envelope.Refusal != nil {
				return fmt.Errorf("refused: %.200q", envelope.GetRefusal())
			}
		}
	}
}

// await receives a value that an answer from c's worker brings. It fails if c ends, or on a timeout.
func await[T any](c *conn, from <-chan T) (T, error) {
	var none T
	select {
	case value := <-from:
		return value, nil
	case <-c.ended:
		return none, c.err
	case <-time.After(workerTimeout):
		return none, fmt.Errorf("worker %s has confirmed nothing for %v; it is stuck or drops reports",
			c.RemoteAddr(), workerTimeout)
	}
}

func (c *conn) send(frames []byte) error {
	_ = c.SetWriteDeadline(time.Now().Add(workerTimeout))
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
