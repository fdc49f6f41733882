package upstream

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/commands"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

const (
	// maxQuestions bounds the commands that a link has not had answered.
	maxQuestions = 4096
	// checkEvery is how often a link looks for an overdue reply, and idlePingEvery how often it pings unasked.
	checkEvery    = time.Second
	idlePingEvery = 10 * time.Second
)

// A Link is the proxy's own connection to a server. The server tells it of the
// next change to each key that it has asked about.
type Link struct {
	// Clustered says that the server is a node of a cluster.
	Clustered bool

	tracker *Tracker
	conn    *Conn
	wake    chan struct{} // there is something to write

	confirmed   atomic.Pointer[ping] // the last that was answered
	idleTimeout atomic.Int64         // the server's, as a Duration; 0 if it has none or does not tell

	mu        sync.Mutex
	closed    bool
	unwritten []byte
	questions []question
	db        int
	pinging   *ping // sent, and not answered
	nextPing  *ping // to be sent when that is answered
	audit     audit
	refusal   error     // of the last watch
	warned    time.Time // of such a refusal
	listed    time.Time // when COMMAND was last sent again
}

// A question is a command that waits for its reply.
type question struct {
	asked time.Time
	// answer is called with Link.mu held. If the link fails first, it is given the zero Value.
	answer func(resp.Value) error
}

func newLink(t *Tracker, conn *Conn) *Link {
	l := &Link{tracker: t, conn: conn, wake: make(chan struct{}, 1)}
	l.confirmed.Store(new(ping))
	return l
}

// ask queues a command. The caller holds l.mu, and has checked that the link is open.
func (l *Link) ask(answer func(resp.Value) error, args ...string) {
	l.questions = append(l.questions, question{asked: time.Now(), answer: answer})
	l.unwritten = resp.AppendCommand(l.unwritten, args...)
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// An Expiry is the answer to [Link.Watch].
type Expiry struct {
	// Asked is a time before the server answered.
	Asked time.Time
	// Done is closed once the fields below are set.
	Done chan struct{}

	// Watched is false if the server refused, or the link failed.
	Watched bool
	Missing bool
	// At is a time at which the key had not expired. It is zero if the key does not expire.
	At time.Time
}

// Watch asks when a key expires. That is a read, so the server will also tell of the key's next change.
// It returns nil if the link cannot ask now.
func (l *Link) Watch(db int, key string) *Expiry {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || len(l.questions) >= maxQuestions {
		return nil
	}

	if db != l.db {
		l.db = db
		l.ask(expectSuccess("SELECT"), "SELECT", strconv.Itoa(db))
	}

	e := &Expiry{Asked: time.Now(), Done: make(chan struct{})}
	l.ask(func(reply resp.Value) error {
		const missing = -2
		left := reply.Int()
		e.Watched = reply.Type == resp.Integer
		e.Missing = left == missing
		if left >= 0 {
			// The server's clock has whole milliseconds, so up to one less may be left.
			const longest = 24 * time.Hour / time.Millisecond
			e.At = e.Asked.Add(min(time.Duration(left)-1, longest) * time.Millisecond)
		}
		l.noteWatch(reply)
		close(e.Done)
		return nil
	}, "PTTL", key)
	return e
}

// noteWatch tells the operator of a refusal that will not pass by itself, as a redirection does.
func (l *Link) noteWatch(reply resp.Value) {
	if code := reply.ErrorCode(); code != "NOPERM" && code != "ERR" {
		l.refusal = nil
		return
	}
	l.refusal = Refusal{Command: "PTTL", Reply: reply.Text}
	if time.Since(l.warned) > time.Minute {
		l.warned = time.Now()
		l.tracker.log.Warn("a hot key cannot be cached; let the proxy's user run PTTL on all keys", "error", l.refusal)
	}
}

func (l *Link) watchRefusal() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.refusal
}

// ListCommands asks for the server's commands again, as after a module was loaded. It does so once a minute at most.
func (l *Link) ListCommands() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || time.Since(l.listed) < time.Minute {
		return
	}
	l.listed = time.Now()
	l.ask(func(reply resp.Value) error {
		if reply.Type == resp.Array {
			l.tracker.commands.Store(commands.Parse(reply))
		}
		return nil
	}, "COMMAND")
}

func expectSuccess(command string) func(resp.Value) error {
	return func(reply resp.Value) error {
		if reply.Type.IsError() {
			return Refusal{Command: command, Reply: reply.Text}
		}
		return nil
	}
}

// run serves the link until it fails or ctx ends.
func (l *Link) run(ctx context.Context) error {
	ctx, fail := context.WithCancelCause(ctx)
	_ = l.conn.conn.SetDeadline(time.Time{}) // a failure shows in the first read

	var loops sync.WaitGroup
	loops.Go(func() { fail(l.readLoop()) })
	loops.Go(func() { fail(l.writeLoop(ctx)) })
	<-ctx.Done()
	l.conn.Close()
	loops.Wait()

	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	for _, q := range l.questions {
		_ = q.answer(resp.Value{})
	}
	l.questions = nil
	return context.Cause(ctx)
}

func (l *Link) readLoop() error {
	for {
		v, err := l.conn.read()
		if err != nil {
			return err
		}
		if v.Type == resp.Push {
			l.applyPush(v)
		} else if err := l.applyReply(v); err != nil {
			return err
		}
	}
}

func (l *Link) applyPush(push resp.Value) {
	if push.At(0).Text != "invalidate" {
		return
	}
	keys := push.At(1).Items
	if len(keys) == 0 { // a null, for a flush
		l.tracker.DropAll()
	}
	for _, key := range keys {
		l.tracker.events.Written(key.Text)
	}
}

func (l *Link) applyReply(reply resp.Value) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.questions) == 0 {
		return errors.New("the server has sent a reply that nobody asked for")
	}
	q := l.questions[0]
	l.questions[0] = question{}
	l.questions = l.questions[1:]
	return q.answer(reply)
}

func (l *Link) writeLoop(ctx context.Context) error {
	checks := time.NewTicker(checkEvery)
	defer checks.Stop()
	for {
		var err error
		select {
		case <-ctx.Done():
			return nil
		case <-l.wake:
			err = l.write()
		case <-checks.C:
			err = l.check()
		}
		if err != nil {
			return err
		}
	}
}

func (l *Link) write() error {
	l.mu.Lock()
	batch := l.unwritten
	l.unwritten = nil
	l.mu.Unlock()

	if err := l.conn.conn.SetWriteDeadline(time.Now().Add(replyTimeout)); err != nil {
		return err
	}
	_, err := l.conn.conn.Write(batch)
	return err
}

// check finds a connection that has died without a word, and keeps the server from closing an idle one.
func (l *Link) check() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.silentFor(time.Now()) > replyTimeout {
		return errors.New("the server has not answered for 5 s")
	}
	if time.Since(l.confirmed.Load().sent) > min(idlePingEvery, l.KeepAlive()) && l.pinging == nil {
		l.sendPing(newPing())
	}
	return nil
}

// silentFor returns how long the oldest question has waited. The caller holds l.mu.
func (l *Link) silentFor(now time.Time) time.Duration {
	if len(l.questions) == 0 {
		return 0
	}
	return now.Sub(l.questions[0].asked)
}

// SilentFor returns how long the link has been waiting for the server.
func (l *Link) SilentFor(now time.Time) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.silentFor(now)
}
