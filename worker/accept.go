package worker

import (
	"errors"
	"net"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/serve"
)

// Handing a socket to a loop waits for a turn of that loop, so up to this many are handed over at once.
const maxEnrolling = 64

// enrollingSlots is maxEnrolling, or less if descriptors are few: a socket takes two while it is handed over.
func enrollingSlots() int {
	return min(max(serve.DescriptorLimit()/32, 1), maxEnrolling)
}

// fitConnections returns Config.MaxConnections, or as many as the file descriptors allow.
func (w *Worker) fitConnections() int {
	const perLoop = 2 // its poller, and the descriptor that wakes it
	reserved := perLoop*w.config.Loops + enrollingSlots()
	return serve.FitConnections(w.config.MaxConnections, 1, reserved, w.log)
}

// accept takes connections and gives each to the loop that has fewest. It is
// ours rather than gnet's, whose engine stops when descriptors run out.
func (w *Worker) accept() {
	var enrolling sync.WaitGroup
	defer enrolling.Wait()
	slots := make(chan struct{}, enrollingSlots())

	serve.Each(w.listener, func(socket net.Conn) {
		if w.connections.Load() >= int64(w.maxConnections) {
			if w.maxConnections < w.config.MaxConnections { // It is the descriptors that have run out.
				w.acceptErrors.Add(1)
			}
			w.refuse(socket, tooManyConnections)
			return
		}
		l := w.emptiestLoop()
		l.countConnection(1)
		slots <- struct{}{}
		enrolling.Go(func() {
			l.enroll(socket)
			<-slots
		})
	}, w.acceptFailed)
}

func (w *Worker) refuse(socket net.Conn, why reason) {
	w.noteClosed(why, socket.RemoteAddr(), "")
	_ = socket.SetWriteDeadline(time.Now().Add(10 * time.Millisecond))
	_, _ = socket.Write(why.frame())
	_ = socket.Close()
}

func (w *Worker) acceptFailed(err error) {
	w.acceptErrors.Add(1)
	w.log.Warn("cannot accept a connection; if descriptors have run out, raise ulimit -n or lower --max-connections",
		"error", err)
}

func (w *Worker) emptiestLoop() *loop {
	emptiest := w.loops[0]
	for _, l := range w.loops {
		if l.connections.Load() < emptiest.connections.Load() {
			emptiest = l
		}
	}
	return emptiest
}

// enroll hands a socket to the loop, which has already counted it.
func (l *loop) enroll(socket net.Conn) {
	c := &conn{peer: socket.RemoteAddr()}
	_, err := l.engine.EnrollContext(socket, c)
	if err == nil && c.socket == nil { // by now OnOpen has run, or never will
		err = errors.New("the event loop cannot watch the socket")
	}
	if err != nil {
		l.countConnection(-1)
		l.worker.acceptFailed(err)
	}
}
