package testkit

import (
	"bufio"
	"bytes"
	"errors"
	"net"
	"os"
	"testing"
	"time"

	pb "google.golang.org/protobuf/proto"

	"github.com/hotkey/hotkey/proto"
)

// A Peer speaks the protocol as Java does: it knows only generated code, does
// not check what it sends, and cuts what it reads at the first delimiter.
type Peer struct {
	net.Conn
	App string

	t      testing.TB
	frames *bufio.Scanner
	pushed []*proto.Key
}

// NewPeer takes over conn until the test ends.
func NewPeer(t testing.TB, conn net.Conn, app string) *Peer {
	t.Cleanup(func() { _ = conn.Close() })
	p := &Peer{Conn: conn, App: app, t: t, frames: bufio.NewScanner(conn)}
	p.frames.Buffer(nil, proto.MaxFrame)
	p.frames.Split(func(data []byte, _ bool) (int, []byte, error) {
		if frame, _, found := bytes.Cut(data, []byte(proto.Delimiter)); found {
			return len(frame) + len(proto.Delimiter), frame, nil
		}
		return 0, nil, nil
	})
	return p
}

// Dial connects to a worker and says nothing.
func Dial(t testing.TB, address, app string) *Peer {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	Must(t, err)
	return NewPeer(t, conn, app)
}

// Join connects, says hello, and waits until the worker has taken that in.
func Join(t testing.TB, address, app string) *Peer {
	t.Helper()
	p := Dial(t, address, app)
	p.Hello("")
	p.Sync()
	return p
}

// Hello names the app, with a token unless that is empty.
func (p *Peer) Hello(token string) {
	p.t.Helper()
	e := proto.NewEnvelope(proto.Type_HELLO, p.App)
	if token != "" {
		e.Token = &token
	}
	p.Send(e)
}

// Frame returns e as it goes on the wire.
func Frame(t testing.TB, e *proto.Envelope) []byte {
	t.Helper()
	frame, err := pb.Marshal(e)
	Must(t, err)
	return append(frame, proto.Delimiter...)
}

// Send writes one frame.
func (p *Peer) Send(e *proto.Envelope) {
	p.t.Helper()
	_, err := p.Write(Frame(p.t, e))
	Must(p.t, err)
}

// Key returns a report of count uses, made now.
func (p *Peer) Key(key string, count int64) *proto.Key {
	return &proto.Key{
		Id:     new("0123456789abcdef0123456789abcdef"),
		Time:   new(time.Now().UnixMilli()),
		Key:    &key,
		Count:  &count,
		App:    &p.App,
		Type:   new(proto.KeyType_REDIS_KEY),
		Remove: new(false),
	}
}

// Report sends keys in one frame.
func (p *Peer) Report(keys ...*proto.Key) {
	p.t.Helper()
	e := proto.NewEnvelope(proto.Type_REPORT, p.App)
	e.Keys = keys
	p.Send(e)
}

// Read returns the next frame, or nil if the connection has ended.
func (p *Peer) Read() *proto.Envelope {
	p.t.Helper()
	Must(p.t, p.SetReadDeadline(time.Now().Add(Timeout)))
	if !p.frames.Scan() {
		if errors.Is(p.frames.Err(), os.ErrDeadlineExceeded) {
			p.t.Fatalf("no frame came for %s", p.App)
		}
		return nil
	}
	e := new(proto.Envelope)
	Must(p.t, pb.Unmarshal(p.frames.Bytes(), e))
	return e
}

// await reads up to a frame of this type, and keeps the keys that are pushed meanwhile.
func (p *Peer) await(want proto.Type) {
	p.t.Helper()
	for {
		e := p.Read()
		if e == nil || e.Refusal != nil {
			p.t.Fatalf("the connection ended while waiting for %v: %v", want, e)
		}
		p.pushed = append(p.pushed, e.GetKeys()...)
		if e.GetType() == want {
			return
		}
	}
}

// Sync waits until the worker has read all that was sent.
func (p *Peer) Sync() {
	p.t.Helper()
	p.Send(proto.NewEnvelope(proto.Type_PING, p.App))
	p.await(proto.Type_PONG)
}

// Pushed returns the next pushed key.
func (p *Peer) Pushed() *proto.Key {
	p.t.Helper()
	for len(p.pushed) == 0 {
		p.await(proto.Type_PUSH)
	}
	key := p.pushed[0]
	p.pushed = p.pushed[1:]
	return key
}

// Until returns the keys that are pushed before marker. A removal is listed as "-KEY".
func (p *Peer) Until(marker string) (keys []string) {
	p.t.Helper()
	for k := p.Pushed(); k.GetKey() != marker; k = p.Pushed() {
		if k.GetRemove() {
			keys = append(keys, "-"+k.GetKey())
		} else {
			keys = append(keys, k.GetKey())
		}
	}
	return keys
}

// Refusal reads to the end of the connection, and returns the reason given, if any.
func (p *Peer) Refusal() (reason string) {
	p.t.Helper()
	for e := p.Read(); e != nil; e = p.Read() {
		reason = e.GetRefusal()
	}
	return reason
}
