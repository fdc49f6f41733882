package upstream

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/commands"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

const (
	// maxQuestions bounds a link's unanswered commands.
	maxQuestions = 4096
	// checkEvery is how often a link looks for an overdue reply, and idlePingEvery how often an idle link pings.
	checkEvery    = time.Second
	idlePingEvery = 10 * time.Second
)

// A Link is the proxy's own connection to a server process. With CLIENT TRACKING, the
// server sends it an invalidation for the next change to each key that it has read.
type Link struct {
	Identity Identity

	tracked   bool // CLIENT TRACKING is on
	clustered bool

	keeper *LinkKeeper
	log    *slog.Logger
	conn   *Conn
	wake   chan struct{} // there is something to write
	alive  context.Context
	fail   context.CancelCauseFunc

	era         atomic.Uint64 // changes whenever all watches end
	confirmed   atomic.Uint64 // the number of the last confirmed hand-over; see confirm.go
	readOnly    atomic.Bool   // the link has sent READONLY
	idleTimeout atomic.Int64  // the server's, as a Duration; 0 if it has none or does not tell

	mu        sync.Mutex
	closed    bool
	unwritten []byte
	questions []question
	lastAsked time.Time
	db        int

	confirming  *confirmation // sent, and not answered
	confirmNext *confirmation // to be sent when confirming is answered

	audit        audit
	lastTouch    time.Time
	noTouchUntil time.Time
	refusal      error     // of the last watch
	warned       time.Time // when such a refusal was last logged
	listed       time.Time // when COMMAND was last sent again
}

// A question is a command that waits for its reply.
type question struct {
	asked time.Time
	// answer is called with Link.mu held. If the link fails first, it is given the zero Value.
	answer func(resp.Value) error
}

func newLink(ctx context.Context, k *LinkKeeper, conn *Conn, identity Identity) *Link {
	l := &Link{Identity: identity, keeper: k, log: k.log, conn: conn, wake: make(chan struct{}, 1)}
	l.alive, l.fail = context.WithCancelCause(ctx)
	l.sendAudit(time.Now()) // before any watch, to get a baseline for the ACLs
	return l
}

// hasRoom says whether the link takes another question. The caller holds l.mu.
func (l *Link) hasRoom() bool { return !l.closed && len(l.questions) < maxQuestions }

// ask queues a command. The caller holds l.mu, and has checked that the link is open.
func (l *Link) ask(answer func(resp.Value) error, args ...string) {
	l.lastAsked = time.Now()
	l.questions = append(l.questions, question{asked: l.lastAsked, answer: answer})
	l.unwritten = resp.AppendCommand(l.unwritten, args...)
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// dropAll ends every watch.
func (l *Link) dropAll() { l.era.Add(1) }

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
			l.keeper.commands.Store(commands.Parse(reply))
		}
		return nil
	}, "COMMAND")
}

func ignore(resp.Value) error { return nil }

func expectSuccess(command string) func(resp.Value) error {
	return func(reply resp.Value) error {
		if reply.Type.IsError() {
			return Refusal{Command: command, Reply: reply.Text}
		}
		return nil
	}
}

// run serves the link until it fails, or its keeper stops.
func (l *Link) run() error {
	_ = l.conn.conn.SetDeadline(time.Time{}) // a failure shows in the first read

	var loops sync.WaitGroup
	loops.Go(func() { l.fail(l.readLoop()) })
	loops.Go(func() { l.fail(l.writeLoop()) })
	<-l.alive.Done()
	l.dropAll()
	l.conn.Close()
	loops.Wait()

	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	l.dropAll() // ends the watches that began since the first dropAll
	for _, q := range l.questions {
		_ = q.answer(resp.Value{})
	}
	l.questions = nil
	return context.Cause(l.alive)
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
		l.dropAll()
	}
	for _, key := range keys {
		l.keeper.events.Written(key.Text)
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

func (l *Link) writeLoop() error {
	checks := time.NewTicker(checkEvery)
	defer checks.Stop()
	for {
		var err error
		select {
		case <-l.alive.Done():
			return nil
		case <-l.wake:
			err = l.write()
		case <-checks.C:
			err = l.check(time.Now())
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

// check detects a connection that has died silently, and pings so that the server does not close
// it as idle. It also sends the audit, with each ping and while cached replies are being served.
func (l *Link) check(now time.Time) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.silentFor(now) > replyTimeout {
		return fmt.Errorf("the server has not answered for 5 s: %w", os.ErrDeadlineExceeded)
	}

	idle := now.Sub(l.lastAsked) > min(idlePingEvery, l.KeepAlive())
	if idle || now.Sub(l.lastTouch) < TrustFor {
		l.sendAudit(now)
	}
	if idle {
		l.ask(ignore, "PING")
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
