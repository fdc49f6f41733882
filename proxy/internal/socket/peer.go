package socket

import (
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

// KeepAlive returns the settings that end an idle connection once its peer's host has been silent for deadAfter.
func KeepAlive() net.KeepAliveConfig {
	const probes, interval = 4, 2 * time.Second
	return net.KeepAliveConfig{Enable: true, Idle: deadAfter - probes*interval, Interval: interval, Count: probes}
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

// ReadAhead takes in what has arrived, without waiting, and keeps it for ReadEach. It returns an error
// if the peer has closed, or if it cannot tell: the end of a connection comes behind all its bytes.
func (c *Conn) ReadAhead() error {
	if c.raw == nil {
		return nil
	}
	buffer := c.pool.Get(buffers.Large)
	defer c.pool.Put(buffer)

	for {
		var n int
		var readErr error
		if err := c.raw.Control(func(fd uintptr) { n, readErr = read(fd, buffer) }); err != nil {
			return err
		}

		length := len(c.ahead) + n
		switch {
		case errors.Is(readErr, syscall.EAGAIN):
			return nil
		case errors.Is(readErr, syscall.EINTR):
		case readErr != nil:
			return readErr
		case n == 0:
			return io.EOF
		case length > maxAhead || (length > buffers.Small && c.pool.Exhausted()):
			return errors.New("there is no room for all that it has sent")
		default:
			c.ahead = c.pool.Append(c.ahead, buffer[:n])
		}
	}
}

// DiscardAhead gives up what ReadAhead has kept.
func (c *Conn) DiscardAhead() {
	c.pool.Put(c.ahead)
	c.ahead = nil
}
