package worker

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/panjf2000/gnet/v2"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/rank"
)

// readSize is also each socket's receive buffer. Left to itself, that grows to
// many MiB under overload, and reports go stale in it and in the CPU's cache.
const readSize = 256 << 10

// A loop is one event loop and the connections that it owns. Other goroutines
// touch only its atomics, and reach the rest through do.
type loop struct {
	gnet.BuiltinEventEngine
	worker *Worker
	index  int
	engine *gnet.Client

	mu     sync.Mutex
	events gnet.EventLoop // known from the first connection on; nil again once stopped

	connections     atomic.Int64
	reports         atomic.Uint64
	frames          atomic.Uint64
	stalledCount    atomic.Uint64 // len(stalled)
	buffered        atomic.Uint64 // bytes, as of the last inspection
	inspected       atomic.Int64  // when that was
	javaClients     atomic.Int64
	lastJavaReport  atomic.Int64 // when a client that is not tracking last sent one, with an ID as Java writes it
	lastPlainReport atomic.Int64 // the same without an ID
	awaitedHangUps  atomic.Int64 // of clients that have been told goodbye
	stopping        atomic.Bool

	conns    map[*conn]struct{}
	members  map[*app]map[*conn]struct{} // the connections that have joined each app
	stalled  map[*conn]struct{}          // their sockets are full
	retrying bool                        // a timer will flush them
	grown    int64                       // buffer bytes taken since the last inspection
	pong     []byte
	rest     rest

	// What one read needs, kept so that it allocates nothing.
	read      reading
	uncounted *detect.Batch
	samples   []rank.Sample
	hot       []detect.Hot
	frame     proto.Frame
	record    proto.Record
	uses      [256]proto.Use
	_         [64]byte // loops do not share a cache line
}

func newLoop(w *Worker, index int) *loop {
	pong, _ := proto.Encode(proto.NewEnvelope(proto.Type_PONG, "")) // a constant
	return &loop{
		worker:    w,
		index:     index,
		conns:     map[*conn]struct{}{},
		members:   map[*app]map[*conn]struct{}{},
		stalled:   map[*conn]struct{}{},
		pong:      pong,
		rest:      rest{interrupt: make(chan struct{}, 1)},
		uncounted: w.arena.NewBatch(),
	}
}

// start runs a gnet client engine: one loop, fed with sockets that were accepted elsewhere.
func (l *loop) start() error {
	engine, err := gnet.NewClient(l,
		gnet.WithReadBufferCap(readSize),
		gnet.WithWriteBufferCap(writeSize),
		gnet.WithSocketRecvBuffer(readSize),
		gnet.WithLogger(gnetLog{l.worker.log}),
	)
	if err == nil {
		err = engine.Start()
	}
	if err != nil {
		return fmt.Errorf("start an event loop: %w", err)
	}
	l.engine = engine
	return nil
}

func (l *loop) stop() error {
	l.stopping.Store(true)
	l.mu.Lock()
	l.events = nil // gnet would wake it through a descriptor that is closed by then
	l.mu.Unlock()
	if l.engine == nil {
		return nil
	}
	return l.engine.Stop()
}

// do queues task to run on the loop, and says whether it will. Tasks may overtake each other.
func (l *loop) do(task func()) bool {
	defer l.interruptRest()
	return l.queue(task)
}

// queue is do for a task that can wait for the end of a rest.
func (l *loop) queue(task func()) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.events == nil {
		return false
	}
	err := l.events.Execute(context.Background(), gnet.RunnableFunc(func(context.Context) error {
		task()
		return nil
	}))
	return err == nil
}

func (l *loop) countConnection(n int64) {
	l.connections.Add(n)
	l.worker.connections.Add(n)
}

// OnOpen implements gnet.EventHandler.
func (l *loop) OnOpen(socket gnet.Conn) ([]byte, gnet.Action) {
	c := socket.Context().(*conn)
	c.socket = socket
	c.opened = l.worker.now()
	c.active = c.opened
	l.inspected.Store(int64(c.opened))
	l.conns[c] = struct{}{}
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.stopping.Load() {
		l.events = socket.EventLoop()
	}
	return nil, gnet.None
}

// OnClose implements gnet.EventHandler. A failed write calls it before returning.
func (l *loop) OnClose(socket gnet.Conn, _ error) gnet.Action {
	c := socket.Context().(*conn)
	c.closed = true
	delete(l.conns, c)
	l.setStalled(c, false)
	for i := range c.unsent {
		c.unsent[i].release()
	}
	if c.toldGoodbye {
		l.awaitedHangUps.Add(-1)
	}

	if c.app != nil {
		l.leave(c)
	}
	why := peerClosed
	if l.stopping.Load() || c.toldGoodbye {
		why = shuttingDown
	}
	l.worker.noteClosed(cmp.Or(c.reason, why), c.peer, c.appName)
	l.countConnection(-1)
	return gnet.None
}

// close ends c, and says why if that can be done between two frames.
func (l *loop) close(c *conn, why reason) {
	if c.closed {
		return
	}
	c.reason = why
	betweenFrames := len(c.unsent) == 0
	speaksProtocol := why != malformedFrame
	if betweenFrames && speaksProtocol {
		_, _ = c.socket.Write(why.frame())
	}
	if !c.closed {
		_ = c.socket.EventLoop().Close(c.socket)
	}
}

// stuck says whether the loop has long stopped taking tasks. One that never had a connection gets none.
func (l *loop) stuck() bool {
	last := time.Duration(l.inspected.Load())
	return last > 0 && l.worker.now()-last > 30*time.Second
}

// loopTotals is the counters of all loops, added up.
type loopTotals struct {
	reports, frames, stalled, buffered uint64
	javaClients, awaitedHangUps        int64
	lastJavaReport, lastPlainReport    time.Duration
}

func (w *Worker) totals() (t loopTotals) {
	for _, l := range w.loops {
		t.reports += l.reports.Load()
		t.frames += l.frames.Load()
		t.stalled += l.stalledCount.Load()
		t.buffered += l.buffered.Load()
		t.javaClients += l.javaClients.Load()
		t.awaitedHangUps += l.awaitedHangUps.Load()
		t.lastJavaReport = max(t.lastJavaReport, time.Duration(l.lastJavaReport.Load()))
		t.lastPlainReport = max(t.lastPlainReport, time.Duration(l.lastPlainReport.Load()))
	}
	return t
}

// gnetLog keeps gnet off standard output. What matters of its news reaches the log as a reason.
type gnetLog struct{ log *slog.Logger }

func (g gnetLog) Debugf(string, ...any) {}
func (g gnetLog) Infof(string, ...any)  {}
func (g gnetLog) Warnf(string, ...any)  {}

func (g gnetLog) Errorf(format string, args ...any) {
	g.log.Debug("event loop error", "error", fmt.Sprintf(format, args...))
}

func (g gnetLog) Fatalf(format string, args ...any) {
	g.log.Error("event loop error", "error", fmt.Sprintf(format, args...))
}
