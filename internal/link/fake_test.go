package link

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
)

// A fakeWorker is a listening socket. The test plays the worker's part.
type fakeWorker struct {
	t        *testing.T
	listener *net.TCPListener
	address  string
}

func startFakeWorker(t *testing.T) *fakeWorker {
	t.Helper()
	return startFakeWorkerAt(t, testkit.FreeAddress(t))
}

func startFakeWorkerAt(t *testing.T, address string) *fakeWorker {
	t.Helper()
	listener, err := net.Listen("tcp", address)
	testkit.Must(t, err)
	w := &fakeWorker{t: t, listener: listener.(*net.TCPListener), address: address}
	t.Cleanup(w.stopListening)
	return w
}

func (w *fakeWorker) stopListening() { _ = w.listener.Close() }

// accept returns the worker's end of the next connection.
func (w *fakeWorker) accept() workerEnd {
	w.t.Helper()
	testkit.Must(w.t, w.listener.SetDeadline(time.Now().Add(testkit.Timeout)))
	socket, err := w.listener.Accept()
	testkit.Must(w.t, err)
	return workerEnd{Peer: testkit.NewPeer(w.t, socket, "shop"), t: w.t}
}

// admit accepts a connection, pushes hotKeys to it, and answers its first ping.
func (w *fakeWorker) admit(hotKeys ...*proto.Key) workerEnd {
	w.t.Helper()
	end := w.accept()
	end.expect(proto.Type_HELLO)
	end.expect(proto.Type_PING)
	if len(hotKeys) > 0 {
		end.push(hotKeys...)
	}
	end.pong()
	return end
}

// serve admits a connection, and answers its pings in the background until it ends.
func (w *fakeWorker) serve() workerEnd {
	w.t.Helper()
	end := w.accept()
	end.ended = make(chan struct{})
	pong := testkit.Frame(w.t, proto.NewEnvelope(proto.Type_PONG, ""))
	go func() {
		defer close(end.ended)
		frames := proto.NewReader(end.Conn)
		for {
			f, err := frames.Read()
			if err != nil {
				return
			}
			if f.Type == proto.Type_PING {
				_, _ = end.Write(pong) // if this fails, so does the next read
			}
		}
	}()
	return end
}

// A workerEnd is the worker's end of one connection.
type workerEnd struct {
	*testkit.Peer
	t     *testing.T
	ended chan struct{} // closed when serve has read to the end
}

// expect reads the next frame, which must be of this type.
func (e workerEnd) expect(want proto.Type) *proto.Envelope {
	e.t.Helper()
	got := e.Read()
	if got == nil || got.GetType() != want {
		e.t.Fatalf("the worker read %v, want a %v", got, want)
	}
	return got
}

// readReport returns the first key of the next report. It answers the pings
// before it, which a connection may send at any time.
func (e workerEnd) readReport() *proto.Key {
	e.t.Helper()
	for {
		got := e.Read()
		switch got.GetType() {
		case proto.Type_PING:
			e.pong()
		case proto.Type_REPORT:
			return got.GetKeys()[0]
		default:
			e.t.Fatalf("the worker read %v, want a report", got)
		}
	}
}

func (e workerEnd) pong() {
	e.t.Helper()
	e.Send(proto.NewEnvelope(proto.Type_PONG, ""))
}

func (e workerEnd) push(keys ...*proto.Key) {
	e.t.Helper()
	envelope := proto.NewEnvelope(proto.Type_PUSH, "")
	envelope.Keys = keys
	e.Send(envelope)
}

func (e workerEnd) refuse(reason string) {
	e.t.Helper()
	envelope := proto.NewEnvelope(proto.Type_EMPTY, "")
	envelope.Refusal = &reason
	e.Send(envelope)
}

// connect returns both ends of a new connection.
func connect(t *testing.T, o Options) (*Conn, workerEnd) {
	t.Helper()
	w := startFakeWorker(t)
	dialed := startDial(t.Context(), w.address, o)
	end := w.admit()
	result := receive(t, dialed)
	testkit.Must(t, result.err)
	t.Cleanup(result.conn.Close)
	return result.conn, end
}

type dialResult struct {
	conn *Conn
	err  error
}

func startDial(ctx context.Context, address string, o Options) <-chan dialResult {
	return inBackground(func() dialResult {
		conn, err := Dial(ctx, address, o)
		return dialResult{conn: conn, err: err}
	})
}

// inBackground runs a call that waits for the worker, so that the test can play the worker meanwhile.
func inBackground[T any](call func() T) <-chan T {
	result := make(chan T, 1)
	go func() { result <- call() }()
	return result
}

func receive[T any](t *testing.T, from <-chan T) T {
	t.Helper()
	var value T
	select {
	case value = <-from:
	case <-time.After(testkit.Timeout):
		t.Fatalf("nothing came in %v", testkit.Timeout)
	}
	return value
}

// report returns a frame that reports one use of key.
func report(key string) []byte {
	batch := proto.NewBatch(proto.Type_REPORT, "shop")
	batch.Add(&proto.Record{Key: []byte(key), Count: 1})
	return batch.Take()
}
