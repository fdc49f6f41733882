// Package upstream has the connections that the proxy makes to Redis for itself: to be
// told of writes, and to ask Sentinel for the master. Only these use the proxy's password.
package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/resp"
	"github.com/hotkey/hotkey/proxy/internal/socket"
)

const (
	// DialTimeout bounds connecting, with TLS's handshake.
	DialTimeout = 5 * time.Second
	// replyTimeout is how long a server may take to answer the proxy itself.
	replyTimeout = 5 * time.Second
	// maxReply bounds a reply to the proxy itself. The reply to COMMAND is about 100 KiB.
	maxReply = 16 << 20
)

// A Server says how to reach Redis or Sentinel.
type Server struct {
	Network, Address string
	Username         string
	// Password and TLS are called for each connection, as secrets change. Either is nil for none.
	Password func() string
	TLS      func() *tls.Config
	// Accepted keeps the password that last worked, unless it is nil.
	Accepted *atomic.Pointer[string]
	// DialFunc takes the place of the network and TLS, for tests. It is nil otherwise.
	DialFunc func(context.Context) (net.Conn, error)
}

// At returns s with another address, as for another node of the same cluster.
func (s Server) At(address string) Server {
	s.Network = "tcp"
	s.Address = address
	return s
}

// Dial connects, and sends no command.
func (s Server) Dial(ctx context.Context) (net.Conn, error) {
	if s.DialFunc != nil {
		return s.DialFunc(ctx)
	}

	ctx, cancel := context.WithTimeout(ctx, DialTimeout)
	defer cancel()
	conn, err := socket.Dial(ctx, s.Network, s.Address)
	if err != nil || s.TLS == nil {
		return conn, err
	}

	config := s.TLS()
	if config.ServerName == "" {
		config = config.Clone()
		config.ServerName, _, _ = net.SplitHostPort(s.Address) // without one, the handshake fails
	}
	secure := tls.Client(conn, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return secure, nil
}

// A Conn is a connection on which the proxy has logged in.
type Conn struct {
	conn    net.Conn
	release func() bool
	scanner resp.ReplyScanner
	buffer  []byte
	unread  []byte

	usesOldPassword bool
}

// Open connects and logs in. The connection is closed when ctx ends, at the latest.
func (s Server) Open(ctx context.Context) (*Conn, error) {
	conn, err := s.Dial(ctx)
	if err != nil {
		return nil, err
	}
	c := &Conn{conn: conn, buffer: make([]byte, 16<<10)}
	c.release = context.AfterFunc(ctx, func() { _ = conn.Close() })

	if s.Password == nil {
		return c, nil
	}
	if err := s.logIn(c); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// logIn falls back on the password that last worked, as a new password may be half
// written, or not yet set on the server.
func (s Server) logIn(c *Conn) error {
	password := s.Password()
	err := c.logIn(s.Username, password)
	if s.Accepted == nil {
		return err
	}
	if err == nil {
		s.Accepted.Store(&password)
		return nil
	}

	old := s.Accepted.Load()
	if old != nil && *old != password && c.logIn(s.Username, *old) == nil {
		c.usesOldPassword = true
		return nil
	}
	return err
}

func (c *Conn) logIn(username, password string) error {
	command := []string{"AUTH", password}
	if username != "" {
		command = []string{"AUTH", username, password}
	} else if password == "" {
		return nil
	}

	reply, err := c.Do(command...)
	if err == nil && reply.Type.IsError() {
		// The rest of an error may repeat the command's arguments.
		return fmt.Errorf("the server answers %.20s to the proxy's user name and password; check them", reply.ErrorCode())
	}
	return err
}

// RemoteAddr returns the server's address.
func (c *Conn) RemoteAddr() net.Addr { return c.conn.RemoteAddr() }

// Close disconnects.
func (c *Conn) Close() {
	c.release()
	_ = c.conn.Close()
}

// Do sends a command and returns its reply, which may be an error of the server's.
func (c *Conn) Do(args ...string) (resp.Value, error) {
	if err := c.conn.SetDeadline(time.Now().Add(replyTimeout)); err != nil {
		return resp.Value{}, err
	}
	if _, err := c.conn.Write(resp.AppendCommand(nil, args...)); err != nil {
		return resp.Value{}, err
	}
	for {
		reply, err := c.read()
		if err != nil || reply.Type != resp.Push {
			return reply, err
		}
	}
}

// Ask is Do for a command that must succeed.
func (c *Conn) Ask(args ...string) (resp.Value, error) {
	reply, err := c.Do(args...)
	if err == nil && reply.Type.IsError() {
		return reply, Refusal{Command: strings.Join(args, " "), Reply: reply.Text}
	}
	return reply, err
}

// read returns the next reply or push.
func (c *Conn) read() (resp.Value, error) {
	var reply strings.Builder
	for {
		if len(c.unread) == 0 {
			n, err := c.conn.Read(c.buffer)
			if n == 0 && err != nil {
				return resp.Value{}, err
			}
			c.unread = c.buffer[:n]
			continue
		}

		n, err := c.scanner.Scan(c.unread)
		if err != nil {
			return resp.Value{}, fmt.Errorf("the reply is %w; check the port, and whether it needs TLS", err)
		}
		reply.Write(c.unread[:n])
		c.unread = c.unread[n:]
		if reply.Len() > maxReply {
			return resp.Value{}, errors.New("a reply is longer than 16 MiB")
		}
		if !c.scanner.Inside() {
			return resp.Parse(reply.String())
		}
	}
}
