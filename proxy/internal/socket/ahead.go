package socket

import (
	"errors"
	"io"
	"syscall"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/buffers"
)

// maxAhead bounds what is read ahead. It is more than the kernel keeps for a client that has closed.
const maxAhead = 8 << 20

// ErrFull says that ReadAhead has no room for more, so it cannot see what else the peer has done.
var ErrFull = errors.New("there is no room to read ahead")

// ReadAhead reads what has arrived, without blocking, and keeps it for the next
// read. Only the reading goroutine may call it, and may do so inside ReadEach's
// callback. It returns ErrFull, or the error that has ended the connection, if any.
func (c *Conn) ReadAhead() error {
	for c.raw != nil {
		if len(c.ahead) >= maxAhead || (len(c.ahead) >= buffers.Small && c.pool.Exhausted()) {
			return ErrFull
		}
		n, err := c.readAheadOnce()
		switch {
		case errors.Is(err, syscall.EAGAIN):
			return nil
		case errors.Is(err, syscall.EINTR):
		case err != nil:
			return err
		case n == 0:
			return io.EOF
		}
	}
	return nil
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

// Ahead returns what has been read ahead and not yet passed on. It is valid until the next ReadAhead.
func (c *Conn) Ahead() []byte { return c.ahead[c.aheadTaken:] }

// DiscardAhead gives up what has been read ahead.
func (c *Conn) DiscardAhead() {
	c.pool.Put(c.ahead)
	c.ahead = nil
	c.aheadTaken = 0
}

// takeAhead passes on what has been read ahead. Each piece is a copy, as take may read further ahead.
func (c *Conn) takeAhead(take func([]byte, time.Time)) {
	for c.ahead != nil {
		rest := c.Ahead()
		piece := c.pool.Append(nil, rest[:min(len(rest), buffers.Large)])
		c.aheadTaken += len(piece)
		if len(piece) == len(rest) {
			c.DiscardAhead()
		}
		take(piece, time.Now())
		c.pool.Put(piece)
	}
}
