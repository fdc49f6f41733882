package socket

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/buffers"
)

const (
	// deadAfter is how long a peer's host may be silent. Its kernel answers even while the server is busy.
	deadAfter = 12 * time.Second
	// maxAhead bounds what ReadAhead holds. It is more than the kernel keeps for a client that has closed.
	maxAhead = 8 << 20
)

// Dial makes a connection that, while idle, fails once its peer's host has been silent for deadAfter.
func Dial(ctx context.Context, network, address string) (net.Conn, error) {
	const probes, interval = 4, 2 * time.Second
	keepAlive := net.KeepAliveConfig{Enable: true, Idle: deadAfter - probes*interval, Interval: interval, Count: probes}
	dialer := net.Dialer{KeepAliveConfig: keepAlive}
	conn, err := dialer.DialContext(ctx, network, address)
	if tcp, isTCP := conn.(*net.TCPConn); isTCP {
		limitBackoff(tcp)
	}
	return conn, err
}

// PeerIsDead does for a connection with bytes in flight what keep-alives do for an idle one.
func (c *Conn) PeerIsDead() bool {
	tcp := c.tcp()
	return tcp != nil && unacknowledgedFor(tcp) >= deadAfter
}

// tcp returns the connection under any TLS, or nil for a Unix socket.
func (c *Conn) tcp() *net.TCPConn {
	conn := c.Conn
	if secure, isTLS := conn.(*tls.Conn); isTLS {
		conn = secure.NetConn()
	}
	tcp, _ := conn.(*net.TCPConn)
	return tcp
}

// ResetOnClose makes Close reset the connection, and discard what the peer has not received.
func (c *Conn) ResetOnClose() {
	if tcp := c.tcp(); tcp != nil {
		_ = tcp.SetLinger(0)
	}
}

// ErrFull says that ReadAhead has no room for more, so it cannot see whether the peer has closed behind that.
var ErrFull = errors.New("there is no room to read ahead")

// ReadAhead takes in what has arrived, without waiting, and keeps it for ReadEach.
// It returns how many bytes that was, and ErrFull or the error that has ended the connection, if any.
func (c *Conn) ReadAhead() (total int, err error) {
	for c.raw != nil {
		if len(c.ahead) >= maxAhead || (len(c.ahead) >= buffers.Small && c.pool.Exhausted()) {
			return total, ErrFull
		}
		n, err := c.readAheadOnce()
		total += n

		switch {
		case errors.Is(err, syscall.EAGAIN):
			return total, nil
		case errors.Is(err, syscall.EINTR):
		case err != nil:
			return total, err
		case n == 0:
			return total, io.EOF
		}
	}
	return total, nil
}

func (c *Conn) readAheadOnce() (n int, err error) {
	buffer := c.pool.Get(c.pool.Limit(buffers.Large))
	defer c.pool.Put(buffer)
	if closed := c.raw.Control(func(fd uintptr) { n, err = read(fd, buffer) }); closed != nil {
		return 0, closed
	}
	if err != nil {
		return 0, err
	}
	c.ahead = c.pool.Append(c.ahead, buffer[:n])
	return n, nil
}

// DiscardAhead gives up what ReadAhead has kept.
func (c *Conn) DiscardAhead() {
	c.pool.Put(c.ahead)
	c.ahead = nil
}
