package worker

import (
	"net"
	"sync"
	"time"
)

// accept takes connections and gives each to the loop that has fewest. It is
// ours rather than gnet's, whose engine stops when descriptors run out.
func (w *Worker) accept() {
	var enrolling sync.WaitGroup
	defer enrolling.Wait()
	// Enrolling waits for a turn of a loop, so several go at once.
	turns := make(chan struct{}, 64)
	failed := func(err error) {
		w.acceptErrors.Add(1)
		w.log.Warn("cannot accept a connection; if descriptors have run out, raise ulimit -n or lower --max-connections", "error", err)
	}
	w.listener.Each(func(socket net.Conn) {
		if w.connections.Load() >= int64(w.config.MaxConnections) {
			w.noteClosed(tooManyConnections, socket.RemoteAddr(), "")
			_ = socket.SetWriteDeadline(time.Now().Add(10 * time.Millisecond))
			_, _ = socket.Write(tooManyConnections.frame())
			_ = socket.Close()
			return
		}
		l := w.loops[0]
		for _, other := range w.loops {
			if other.connections.Load() < l.connections.Load() {
				l = other
			}
		}
		l.countConnection(1)
		turns <- struct{}{}
		enrolling.Go(func() {
			defer func() { <-turns }()
			c := &conn{peer: socket.RemoteAddr()}
			// When this returns, OnOpen has run or never will.
			if _, err := l.engine.EnrollContext(socket, c); err != nil || c.socket == nil {
				l.countConnection(-1)
				failed(err)
			}
		})
	}, failed)
}
