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
	s := &sink{buffer: make([]byte, 256<<10)}
	for {
		c, err := l.Accept()
		if err != nil {
			return
		}
		go s.serve(c.(*net.TCPConn))
	}
}

// A sink, like a worker's loop, has one buffer for all connections.
type sink struct {
	mu     sync.Mutex
	buffer []byte
}

func (s *sink) serve(c *net.TCPConn) {
	defer func() { _ = c.Close() }()
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Read(s.drain)
	}
}

// drain reads all that has arrived, and says whether the connection has ended.
func (s *sink) drain(fd uintptr) (ended bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		n, err := syscall.Read(int(fd), s.buffer)
		if n > 0 || errors.Is(err, syscall.EINTR) {
			continue
		}
		return !errors.Is(err, syscall.EAGAIN)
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

	conns := make([]*net.TCPConn, o.connectionsPerApp()*o.Apps)
	for i := range conns {
		c, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return Throughput{}, err
		}
		defer func() { _ = c.Close() }()
		_ = c.SetDeadline(time.Now().Add(o.Duration + workerTimeout))
		conns[i] = c.(*net.TCPConn)
	}

	return measure(pid, func() (int64, error) {
		return sendToSink(ctx, conns, g, o.Duration)
	})
}

// sendToSink sends reports for the given time, and returns their number once the sink has read them.
func sendToSink(ctx context.Context, conns []*net.TCPConn, g *generator, duration time.Duration) (int64, error) {
	const app = appPrefix + "0000000" // as long as the names of a run's apps

	var sent int64
	start := time.Now()
	for time.Since(start) < duration && ctx.Err() == nil {
		for _, c := range conns {
			if _, err := c.Write(g.fill(app)); err != nil {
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
}
