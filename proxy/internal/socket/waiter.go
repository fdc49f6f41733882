package socket

import (
	"errors"
	"io"
	"slices"
	"syscall"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/buffers"
)

const (
	// CheckEvery is how often a Waiter should be asked.
	CheckEvery = 10 * time.Millisecond
	// A client that closes after this much silence has waited for a reply.
	gaveUpAfter = 25 * time.Millisecond
	// maxAhead bounds what is read ahead. It is more than the kernel keeps for a client that has closed.
	maxAhead = 8 << 20
)

// A Waiter is a client whose commands the proxy is holding back.
//
// If it times out and closes, it may try again on another connection, and those commands must not run after
// that. But a client may also send and close at once, wanting no reply. The silence before the close tells them apart.
type Waiter struct {
	Client *Conn

	lastHeard time.Time
	end       error
}

// GaveUp reads ahead, and says whether the client has closed after a silence. Only the client's reader may call it.
func (w *Waiter) GaveUp() bool {
	if w.Ended() {
		return false
	}
	n, err := w.Client.readAhead()
	if n > 0 || w.lastHeard.IsZero() {
		w.lastHeard = time.Now()
	}
	w.end = err
	closed := err != nil && !errors.Is(err, errFull)
	return closed && time.Since(w.lastHeard) >= gaveUpAfter
}

// Ended says that the client has closed, or has sent too much to tell.
func (w *Waiter) Ended() bool { return w.end != nil }

// errFull says that readAhead has no room for more, so it cannot see whether the peer has closed behind that.
var errFull = errors.New("there is no room to read ahead")

// readAhead takes in what has arrived, without waiting, and keeps it for ReadEach.
// It returns how many bytes that was, and errFull or the error that has ended the connection, if any.
func (c *Conn) readAhead() (total int, err error) {
	for c.raw != nil {
		if len(c.ahead) >= maxAhead || (len(c.ahead) >= buffers.Small && c.pool.Exhausted()) {
			return total, errFull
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

// DiscardAhead gives up what has been read ahead.
func (c *Conn) DiscardAhead() {
	c.pool.Put(c.ahead)
	c.ahead = nil
}

// takeAhead passes on what has been read ahead, including what take itself reads ahead meanwhile.
func (c *Conn) takeAhead(take func([]byte, time.Time)) {
	for c.ahead != nil {
		ahead := c.ahead
		c.ahead = nil
		for piece := range slices.Chunk(ahead, buffers.Large) {
			take(piece, time.Now())
		}
		c.pool.Put(ahead)
	}
}
