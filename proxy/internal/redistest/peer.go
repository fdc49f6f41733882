package redistest

import (
	"bufio"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// maxUnsent is how many messages a Peer keeps for a proxy that does not read.
const maxUnsent = 1024

// A pipe is one end of a connection. Each direction has its own net.Pipe, so that it can be closed alone.
type pipe struct {
	net.Conn // for reading
	out      net.Conn
}

func (p pipe) Write(data []byte) (int, error)     { return p.out.Write(data) }
func (p pipe) SetWriteDeadline(t time.Time) error { return p.out.SetWriteDeadline(t) }
func (p pipe) CloseWrite() error                  { return p.out.Close() }

func (p pipe) SetDeadline(t time.Time) error {
	_ = p.SetWriteDeadline(t) // it fails only once the connection is closed
	return p.SetReadDeadline(t)
}

func (p pipe) Close() error {
	_ = p.CloseWrite() // it never fails
	return p.Conn.Close()
}

// A Peer is the far end of one of the proxy's connections: a client's end, or the server's.
type Peer struct {
	conn   pipe
	unsent chan string

	mu       sync.Mutex
	received []string
	holding  bool
	held     []string
	ended    bool
}

// NewPeer returns a peer that does not read yet, and the proxy's end of its connection.
func NewPeer(t *testing.T) (*Peer, net.Conn) {
	peerIn, proxyOut := net.Pipe()
	proxyIn, peerOut := net.Pipe()
	p := &Peer{conn: pipe{peerIn, peerOut}, unsent: make(chan string, maxUnsent)}
	go func() {
		defer p.Close()
		for {
			select {
			case data := <-p.unsent:
				_, _ = io.WriteString(p.conn, data) // the reader reports the connection's end
			case <-t.Context().Done():
				return
			}
		}
	}()
	return p, pipe{proxyIn, proxyOut}
}

// Listen starts to read as a client does. It records each line.
func (p *Peer) Listen() {
	go func() {
		defer p.end()
		for lines := bufio.NewScanner(p.conn); lines.Scan(); {
			p.record(lines.Text())
		}
	}()
}

func (p *Peer) record(message string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.received = append(p.received, message)
}

func (p *Peer) end() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ended = true
	p.Close()
}

// Received returns what has arrived since the last call, joined with bars.
// It leaves out the messages that begin with one of the ignored texts.
func (p *Peer) Received(ignored ...string) string {
	synctest.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	messages := p.received
	p.received = nil
	for _, prefix := range ignored {
		messages = slices.DeleteFunc(messages, func(m string) bool { return strings.HasPrefix(m, prefix) })
	}
	return strings.Join(messages, "|")
}

// Ended says whether the peer has read to the end of its connection.
func (p *Peer) Ended() bool {
	synctest.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.ended
}

// Send sends lines in one piece, and lets the proxy deal with them.
func (p *Peer) Send(lines string) { p.SendBytes(Encode(lines)) }

// SendBytes is Send for bytes that need not end a line.
func (p *Peer) SendBytes(data string) {
	p.enqueue(data)
	synctest.Wait()
}

func (p *Peer) enqueue(data string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.holding {
		p.held = append(p.held, data)
		return
	}
	p.unsent <- data
}

// Hold delays all that the peer sends from now on, as a slow network would.
func (p *Peer) Hold() {
	synctest.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.holding = true
}

// Deliver passes on what has been delayed so far, and goes on holding.
func (p *Peer) Deliver() { p.deliver(true) }

// Release passes on what has been delayed, and ends Hold.
func (p *Peer) Release() { p.deliver(false) }

func (p *Peer) deliver(holding bool) {
	synctest.Wait()
	p.mu.Lock()
	p.unsent <- strings.Join(p.held, "")
	p.held = nil
	p.holding = holding
	p.mu.Unlock()
	synctest.Wait()
}

// Close disconnects.
func (p *Peer) Close() { _ = p.conn.Close() }

// Encode turns lines that are joined with bars into the protocol's bytes.
func Encode(lines string) string { return strings.ReplaceAll(lines, "|", "\r\n") + "\r\n" }
