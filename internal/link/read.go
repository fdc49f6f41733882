package link

import (
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/hotkey/hotkey/proto"
)

var errGoodbye = errors.New("the worker has stopped")

// hooks are called with a worker's messages, on the connection's reader goroutine. Any may be nil.
type hooks struct {
	// welcome comes before all others, with nil for a legacy worker. An error ends the connection.
	welcome  func(*proto.Welcome) error
	push     func(*proto.Record)
	progress func(number uint64)
	pong     func(pinged time.Time, status *proto.Status)
	goodbye  func(*proto.Roster)
	limits   func(e *proto.Envelope, from *Conn) error // verdicts, or exempt keys
}

// readLoop reads frames until the connection ends, and returns why it did.
func (c *Conn) readLoop(h hooks) error {
	frames := proto.NewReader(timeoutReader{socket: c.socket})
	var record proto.Record
	for first := true; ; first = false {
		f, err := frames.Read()
		if err != nil {
			return err
		}

		// Pushes are read in place. For them e stays nil, and its getters return zeros.
		var e *proto.Envelope
		if f.Type == proto.Type_EMPTY || f.Type == proto.Type_PONG {
			if e, err = f.Envelope(); err != nil {
				return err
			}
		}
		if refusal := e.GetRefusal(); refusal != "" {
			return refusalError(refusal)
		}
		if first {
			c.ranks.Store(e.GetWelcome().GetRanks())
			c.takesPacked.Store(e.GetWelcome().GetPacked())
			c.knowsPatterns.Store(e.GetWelcome().GetPatterns())
			c.knowsLimits.Store(e.GetWelcome().GetLimits())
		}
		if first && h.welcome != nil {
			if err := h.welcome(e.GetWelcome()); err != nil {
				return err
			}
		}

		switch {
		case f.Type == proto.Type_PUSH && h.push != nil:
			for f.Next(&record) {
				h.push(&record)
			}
			if err := f.Err(); err != nil {
				return err
			}
		case f.Type == proto.Type_PONG:
			c.wantsAllKeys.Store(e.GetStatus().GetSampleAll())
			c.trafficRows.Store(e.GetStatus().GetTrafficRows())
			c.answerOldestPing(e.GetStatus(), h)
		case e.GetProgress() > 0 && h.progress != nil:
			h.progress(e.GetProgress())
		case (e.GetVerdicts() != nil || e.GetExempt() != nil) && h.limits != nil:
			if err := h.limits(e, c); err != nil {
				return err
			}
		case e.GetRanking() != nil:
			select {
			case c.rankings <- e.GetRanking():
			default: // nobody has asked
			}
		case e.GetGoodbye():
			if h.goodbye != nil {
				h.goodbye(e.GetStatus().GetRoster())
			}
			return errGoodbye
		}
	}
}

func (c *Conn) answerOldestPing(status *proto.Status, h hooks) {
	c.mu.Lock()
	if len(c.pings) == 0 {
		c.mu.Unlock()
		return
	}
	p := c.pings[0]
	c.pings = c.pings[1:]
	c.lastPong = time.Now()
	c.pace = paceOf(status)
	c.mu.Unlock()

	if h.pong != nil {
		h.pong(p.sent, status)
	}
	close(p.answered)
}

// A timeoutReader reads from a socket, and fails if nothing comes for Silence.
type timeoutReader struct{ socket net.Conn }

func (r timeoutReader) Read(p []byte) (int, error) {
	_ = r.socket.SetReadDeadline(time.Now().Add(Silence))
	n, err := r.socket.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("no answer for %v", Silence)
	}
	return n, err
}
