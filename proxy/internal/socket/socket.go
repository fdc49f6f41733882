// Package socket reads and writes a connection with fewer system calls and thread
// switches than package net. A proxy spends most of its CPU time on those.
package socket

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/buffers"
)

const (
	// A connection is busy if its reads are less than busyGap apart.
	busyGap = 10 * time.Millisecond
	// recheckAfter is how late a busy connection's end may be noticed.
	recheckAfter = 40 * time.Millisecond
)

// ErrStopped is how Stop ends ReadEach.
var ErrStopped = errors.New("reading was stopped")

// A Conn is a net.Conn for one reader and one writer at a time.
type Conn struct {
	net.Conn
	raw  syscall.RawConn // nil for TLS
	pool *buffers.Pool

	ahead      []byte // from ReadAhead
	aheadTaken int    // how much of that has been passed on
	waitIn     []byte // the buffer for reads that may block, so that an idle connection holds none of the pool's
	filled     bool   // the last read filled its buffer
	lastRead   time.Time
	deadline   time.Time

	mu      sync.Mutex // keeps the reader from replacing Stop's deadline
	stopped atomic.Bool

	// The arguments and results of writeOnce, which a closure would have to allocate.
	writeOnce func(fd uintptr) bool
	unwritten []byte
	writeErr  error
}

// New takes over conn.
func New(conn net.Conn, pool *buffers.Pool) *Conn {
	c := &Conn{Conn: conn, pool: pool}
	if plain, ok := conn.(syscall.Conn); ok {
		c.raw, _ = plain.SyscallConn() // without it, package net does the work
	}
	c.writeOnce = func(fd uintptr) bool {
		n, err := write(fd, c.unwritten)
		if err == nil {
			c.unwritten = c.unwritten[n:]
		} else if !errors.Is(err, syscall.EAGAIN) && !errors.Is(err, syscall.EINTR) {
			c.writeErr = err
		}
		return true
	}
	return c
}

// ReadSome passes the next bytes to take, as ReadEach does, or else returns an error.
func (c *Conn) ReadSome(take func(data []byte, now time.Time)) error {
	if c.waitIn == nil {
		c.waitIn = make([]byte, buffers.Small)
	}
	buffer := c.waitIn
	if c.filled {
		buffer = c.pool.Get(c.pool.Limit(buffers.Large))
		defer c.pool.Put(buffer)
	}

	n, err := c.Read(buffer)
	c.filled = n == len(buffer)
	if n == 0 {
		return err
	}
	take(buffer[:n], time.Now())
	c.takeAhead(take)
	return nil // an error will come again
}

// Filled says whether the last read filled its buffer, so that more is probably waiting.
func (c *Conn) Filled() bool { return c.filled }

// ReadEach passes all bytes that arrive to take, with a time no earlier than their arrival, and returns the error
// that ends reading. The bytes are valid during the call. Close waits for take, so take must not call Close.
func (c *Conn) ReadEach(take func(data []byte, now time.Time)) error {
	c.takeAhead(take)
	for !c.stopped.Load() {
		var err error
		if c.raw != nil {
			err = c.readRaw(take)
		} else {
			err = c.readPlain(take)
		}
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}

	c.mu.Lock() // so that Stop has finished, and the caller may set deadlines of its own
	defer c.mu.Unlock()
	return ErrStopped
}

// readPlain reads through package net. After a read that filled its buffer, ReadSome borrows
// a larger buffer from the pool, so a deadline keeps an idle connection from holding it.
func (c *Conn) readPlain(take func([]byte, time.Time)) error {
	if c.filled {
		c.setDeadline(time.Now().Add(recheckAfter))
	} else if !c.deadline.IsZero() {
		c.setDeadline(time.Time{})
	}
	return c.ReadSome(take)
}

// readRaw saves one read in two. Package net reads until there is nothing left, and only then
// waits. But a read that does not fill its buffer has already emptied the socket, and the poller
// remembers what arrives after it for as long as we stay inside one RawConn.Read.
//
// Skipping the last read misses an end of file that arrived together with the data, so a deadline forces
// another read soon. The timer is worth its cost only on a busy connection, so other connections skip no read.
func (c *Conn) readRaw(take func([]byte, time.Time)) error {
	c.setDeadline(time.Time{})

	var readErr error
	waitErr := c.raw.Read(func(fd uintptr) (done bool) {
		for !c.stopped.Load() {
			buffer := c.pool.Get(c.pool.Limit(buffers.Large))
			n, err := read(fd, buffer)
			if n <= 0 {
				c.pool.Put(buffer)
			}
			switch {
			case errors.Is(err, syscall.EAGAIN):
				c.filled = false
				return false
			case errors.Is(err, syscall.EINTR):
				continue
			case err != nil:
				readErr = err
				return true
			case n == 0:
				readErr = io.EOF
				return true
			}

			now := time.Now()
			busy := now.Sub(c.lastRead) < busyGap
			c.lastRead = now
			c.filled = n == len(buffer)
			take(buffer[:n], now)
			c.pool.Put(buffer)
			c.takeAhead(take)

			if busy && !c.filled {
				if c.deadline.Sub(now) < busyGap {
					c.setDeadline(now.Add(recheckAfter))
				}
				return false
			}
		}
		return true
	})
	return errors.Join(readErr, waitErr)
}

func (c *Conn) setDeadline(t time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.deadline = t
	if !c.stopped.Load() {
		_ = c.SetReadDeadline(t) // it fails only once the connection is closed
	}
}

// Stop makes ReadEach return. The connection can still be read with ReadSome, under a new deadline.
func (c *Conn) Stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.stopped.Swap(true) {
		_ = c.SetReadDeadline(time.Now())
	}
}

// TryWrite writes what it can without waiting, and returns the rest.
func (c *Conn) TryWrite(data []byte) (rest []byte, err error) {
	if c.raw == nil || len(data) == 0 {
		return data, nil
	}
	c.unwritten = data
	if err := c.raw.Write(c.writeOnce); err != nil {
		return data, err
	}
	rest, c.unwritten = c.unwritten, nil
	return rest, c.writeErr
}

// WriteAll waits until all of data is written.
func (c *Conn) WriteAll(data []byte) error {
	rest, err := c.TryWrite(data)
	if err == nil && len(rest) > 0 {
		_, err = c.Write(rest)
	}
	return err
}

// CloseWrite tells the peer that nothing more will come, and leaves the other direction open.
func (c *Conn) CloseWrite() {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // a failure shows in the other direction too
	}
}
