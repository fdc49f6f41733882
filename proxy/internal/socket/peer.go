package socket

import (
	"context"
	"crypto/tls"
	"net"
	"time"
)

// deadAfter is how long a peer's host may be silent. Its kernel answers even while the server is busy.
const deadAfter = 12 * time.Second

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

// PeerIsDead says whether the peer's host has left sent bytes unacknowledged for
// deadAfter. Keep-alives detect a dead host only on an idle connection.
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
