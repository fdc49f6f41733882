package testkit

import (
	"net"
	"testing"
	"time"

	pb "google.golang.org/protobuf/proto"

	"github.com/hotkey/hotkey/proto"
)

// A FakeWorker is a listening socket. The test plays the worker's part.
type FakeWorker struct {
	t        testing.TB
	listener *net.TCPListener
	Address  string
}

// StartFakeWorker listens at a free address.
func StartFakeWorker(t testing.TB) *FakeWorker {
	t.Helper()
	return StartFakeWorkerAt(t, FreeAddress(t))
}

// StartFakeWorkerAt listens at address until the test ends.
func StartFakeWorkerAt(t testing.TB, address string) *FakeWorker {
	t.Helper()
	listener, err := net.Listen("tcp", address)
	Must(t, err)
	w := &FakeWorker{t: t, listener: listener.(*net.TCPListener), Address: address}
	t.Cleanup(w.StopListening)
	return w
}

// StopListening refuses new connections, and leaves the open ones.
func (w *FakeWorker) StopListening() { _ = w.listener.Close() }

// Accept returns the worker's end of the next connection.
func (w *FakeWorker) Accept() WorkerEnd {
	w.t.Helper()
	Must(w.t, w.listener.SetDeadline(time.Now().Add(Timeout)))
	socket, err := w.listener.Accept()
	Must(w.t, err)
	return WorkerEnd{Peer: NewPeer(w.t, socket, "shop"), t: w.t, Ended: make(chan struct{})}
}

// Admit accepts a connection, pushes hotKeys to it, and answers its first ping.
func (w *FakeWorker) Admit(hotKeys ...*proto.Key) WorkerEnd {
	w.t.Helper()
	end := w.Accept()
	end.Expect(proto.Type_HELLO)
	end.Expect(proto.Type_PING)
	if len(hotKeys) > 0 {
		end.Push(hotKeys...)
	}
	end.Pong()
	return end
}

// Serve admits a connection, and answers its pings in the background until it ends.
func (w *FakeWorker) Serve() WorkerEnd {
	w.t.Helper()
	end := w.Accept()
	end.AnswerPings()
	return end
}

// A WorkerEnd is the worker's end of one connection.
type WorkerEnd struct {
	*Peer
	t     testing.TB
	Ended chan struct{} // closed when AnswerPings has read to the end
}

// AnswerPings answers pings in the background, and discards all else, until the connection ends.
func (e WorkerEnd) AnswerPings() {
	pong := Frame(e.t, proto.NewEnvelope(proto.Type_PONG, ""))
	go func() {
		defer close(e.Ended)
		_ = e.SetReadDeadline(time.Time{}) // This fails only if the reading would.
		for e.frames.Scan() {
			var frame proto.Envelope
			if pb.Unmarshal(e.frames.Bytes(), &frame) == nil && frame.GetType() == proto.Type_PING {
				_, _ = e.Write(pong) // if this fails, so does the next read
			}
		}
	}()
}

// Expect reads the next frame, which must be of this type.
func (e WorkerEnd) Expect(want proto.Type) *proto.Envelope {
	e.t.Helper()
	got := e.Read()
	if got == nil || got.GetType() != want {
		e.t.Fatalf("the worker read %v, want a %v", got, want)
	}
	return got
}

// ReadReport returns the first key of the next report. It answers the pings
// before it, which a connection may send at any time.
func (e WorkerEnd) ReadReport() *proto.Key {
	e.t.Helper()
	for {
		got := e.Read()
		switch got.GetType() {
		case proto.Type_PING:
			e.Pong()
		case proto.Type_REPORT:
			return got.GetKeys()[0]
		default:
			e.t.Fatalf("the worker read %v, want a report", got)
		}
	}
}

// Pong answers a ping.
func (e WorkerEnd) Pong() {
	e.t.Helper()
	e.Send(proto.NewEnvelope(proto.Type_PONG, ""))
}

// Push sends keys in one frame.
func (e WorkerEnd) Push(keys ...*proto.Key) {
	e.t.Helper()
	envelope := proto.NewEnvelope(proto.Type_PUSH, "")
	envelope.Keys = keys
	e.Send(envelope)
}

// Refuse sends the reason for closing a connection.
func (e WorkerEnd) Refuse(reason string) {
	e.t.Helper()
	envelope := proto.NewEnvelope(proto.Type_EMPTY, "")
	envelope.Refusal = &reason
	e.Send(envelope)
}
