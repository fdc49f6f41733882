package testkit

import (
	"net"
	"strings"
	"sync"
	"testing"
)

// A Direction says which bytes of a connection a partition swallows.
type Direction int

// The directions.
const (
	ToTarget Direction = 1 << iota
	FromTarget
	BothWays = ToTarget | FromTarget
)

// A Proxy stands between two parts of a test as a network that can fail.
type Proxy struct {
	Address string

	listener   net.Listener
	accepting  sync.WaitGroup
	forwarding sync.WaitGroup

	mu         sync.Mutex
	tunnels    map[*tunnel]bool
	partitions map[string]Direction // by the text that selects the connections
}

// A tunnel is one connection through a Proxy.
type tunnel struct {
	caller, target *net.TCPConn
	greeting       string // the first bytes that the caller sent; Proxy.mu guards it
}

// StartProxy forwards connections to target until Close or the end of the test.
func StartProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	p := &Proxy{
		Address:    listener.Addr().String(),
		listener:   listener,
		tunnels:    map[*tunnel]bool{},
		partitions: map[string]Direction{},
	}
	p.accepting.Go(func() { p.accept(target) })
	t.Cleanup(p.Close)
	return p
}

// Close ends all connections, and takes no more.
func (p *Proxy) Close() {
	_ = p.listener.Close()
	p.accepting.Wait()
	p.Heal()
	p.forwarding.Wait()
}

// accept joins each new connection to target, until the listener is closed.
func (p *Proxy) accept(target string) {
	for {
		in, err := p.listener.Accept()
		if err != nil {
			return
		}
		out, err := net.Dial("tcp", target)
		if err != nil {
			_ = in.Close()
			continue
		}

		tn := &tunnel{caller: in.(*net.TCPConn), target: out.(*net.TCPConn)}
		p.mu.Lock()
		p.tunnels[tn] = true
		p.mu.Unlock()
		p.forwarding.Go(func() { p.forward(tn, ToTarget, in, out) })
		p.forwarding.Go(func() { p.forward(tn, FromTarget, out, in) })
	}
}

// forward copies one direction. A partition swallows the end of the connection as it does the bytes.
func (p *Proxy) forward(tn *tunnel, direction Direction, from, to net.Conn) {
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		ended := err != nil
		if p.passes(tn, direction, buf[:n]) {
			_, _ = to.Write(buf[:n]) // If this fails, so does the other direction's read.
			if ended {
				p.end(tn)
			}
		}
		if ended {
			return
		}
	}
}

// passes says whether data gets through.
func (p *Proxy) passes(tn *tunnel, direction Direction, data []byte) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if direction == ToTarget && tn.greeting == "" {
		tn.greeting = string(data)
	}
	for text, swallowed := range p.partitions {
		if swallowed&direction != 0 && strings.Contains(tn.greeting, text) {
			return false
		}
	}
	return true
}

func (p *Proxy) end(tn *tunnel) {
	p.mu.Lock()
	defer p.mu.Unlock()
	tn.close()
	delete(p.tunnels, tn)
}

func (tn *tunnel) close() {
	_ = tn.caller.Close()
	_ = tn.target.Close()
}

// Partition swallows all traffic, and tells neither side.
func (p *Proxy) Partition() { p.PartitionCaller("", BothWays) }

// PartitionCaller is Partition for the connections whose first bytes hold text,
// as a client's hello holds its token.
func (p *Proxy) PartitionCaller(text string, direction Direction) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.partitions[text] = direction
}

// Heal ends the connections so far, and lets new ones work.
func (p *Proxy) Heal() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for tn := range p.tunnels {
		tn.close()
	}
	clear(p.tunnels)
	clear(p.partitions)
}

// Reset ends the connections whose first bytes hold text with a TCP reset, and
// lets that caller's new ones work. The empty text undoes Partition.
func (p *Proxy) Reset(text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for tn := range p.tunnels {
		if strings.Contains(tn.greeting, text) {
			_ = tn.caller.SetLinger(0)
			_ = tn.target.SetLinger(0)
			tn.close()
			delete(p.tunnels, tn)
		}
	}
	delete(p.partitions, text)
}
