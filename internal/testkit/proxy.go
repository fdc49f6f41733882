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
	mu          sync.Mutex
	conns       []net.Conn
}

// StartProxy forwards connections to target until the test ends.
func StartProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	p := &Proxy{Address: l.Addr().String()}
	var accepting, forwarding sync.WaitGroup
	accepting.Go(func() {
		for in, err := l.Accept(); err == nil; in, err = l.Accept() {
			out, err := net.Dial("tcp", target)
			if err != nil {
				_ = in.Close()
				continue
			}
			p.mu.Lock()
			p.conns = append(p.conns, in, out)
			p.mu.Unlock()
			forwarding.Go(func() { p.forward(in, out) })
			forwarding.Go(func() { p.forward(out, in) })
		}
	})
	t.Cleanup(func() {
		_ = l.Close()
		accepting.Wait()
		p.Heal()
		forwarding.Wait()
	})
	return p
}

func (p *Proxy) forward(from, to net.Conn) {
	for buf := make([]byte, 32<<10); ; {
		n, err := from.Read(buf)
		if !p.partitioned.Load() {
			if _, _ = to.Write(buf[:n]); err != nil {
				_ = to.Close()
			}
		}
		if err != nil {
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
