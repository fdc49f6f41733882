package testkit

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// A Proxy stands between two parts of a test as a network that can fail.
type Proxy struct {
	Address string

	partitioned atomic.Bool
	forwarding  sync.WaitGroup

	mu    sync.Mutex
	conns []net.Conn
}

// StartProxy forwards connections to target until the test ends.
func StartProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	p := &Proxy{Address: l.Addr().String()}

	var accepting sync.WaitGroup
	accepting.Go(func() { p.accept(l, target) })
	t.Cleanup(func() {
		_ = l.Close()
		accepting.Wait()
		p.Heal()
		p.forwarding.Wait()
	})
	return p
}

// accept joins each new connection to target, until the listener is closed.
func (p *Proxy) accept(l net.Listener, target string) {
	for {
		in, err := l.Accept()
		if err != nil {
			return
		}
		out, err := net.Dial("tcp", target)
		if err != nil {
			_ = in.Close()
			continue
		}

		p.mu.Lock()
		p.conns = append(p.conns, in, out)
		p.mu.Unlock()
		p.forwarding.Go(func() { p.forward(in, out) })
		p.forwarding.Go(func() { p.forward(out, in) })
	}
}

// forward copies one direction. A partition swallows the end of the connection as it does the bytes.
func (p *Proxy) forward(from, to net.Conn) {
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		ended := err != nil
		if !p.partitioned.Load() {
			_, _ = to.Write(buf[:n]) // If this fails, so does the other direction's read.
			if ended {
				_ = to.Close()
			}
		}
		if ended {
			return
		}
	}
}

// Partition swallows all traffic, and tells neither side.
func (p *Proxy) Partition() { p.partitioned.Store(true) }

// Heal ends the connections so far, and lets new ones work.
func (p *Proxy) Heal() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		_ = conn.Close()
	}
	p.conns = nil
	p.partitioned.Store(false)
}
