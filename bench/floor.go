package bench

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"time"
)

// Sink reads and discards what comes to l until l is closed. It is the least that any worker must do.
func Sink(l net.Listener) {
	// Like a worker's loop, it has one buffer for all connections.
	var mu sync.Mutex
	buf := make([]byte, 256<<10)
	drain := func(fd uintptr) (done bool) {
		mu.Lock()
		defer mu.Unlock()
		for {
			if n, err := syscall.Read(int(fd), buf); n <= 0 && !errors.Is(err, syscall.EINTR) {
				return !errors.Is(err, syscall.EAGAIN)
			}
		}
	}
	for c, err := l.Accept(); err == nil; c, err = l.Accept() {
		go func() {
			defer func() { _ = c.Close() }()
			if raw, err := c.(*net.TCPConn).SyscallConn(); err == nil {
				_ = raw.Read(drain)
			}
		}()
	}
}

// Floor sends the bytes that Load would to a [Sink] in process pid.
func Floor(ctx context.Context, address string, pid int, o LoadOptions) (Throughput, error) {
	if err := o.check(); err != nil {
		return Throughput{}, err
	}
	g, err := newGenerator(o)
	if err != nil {
		return Throughput{}, err
	}
	conns := make([]*net.TCPConn, max(1, o.Connections/o.Apps)*o.Apps)
	for i := range conns {
		c, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return Throughput{}, err
		}
		defer func() { _ = c.Close() }()
		_ = c.SetDeadline(time.Now().Add(o.Duration + patience))
		conns[i] = c.(*net.TCPConn)
	}
	return measure(pid, func() (sent int64, err error) {
		for start := time.Now(); time.Since(start) < o.Duration && ctx.Err() == nil; {
			for _, c := range conns {
				if _, err := c.Write(g.fill(appPrefix + "0000000")); err != nil { // as long as a run's names
					return 0, err
				}
				sent += reportsPerWrite
			}
		}
		// The sink hangs up when it has read everything.
		for _, c := range conns {
			if err := c.CloseWrite(); err != nil {
				return 0, err
			}
			if _, err := io.Copy(io.Discard, c); err != nil {
				return 0, err
			}
		}
		return sent, ctx.Err()
	})
}
