package session

import (
	"bytes"
	"strconv"

	"github.com/hotkey/hotkey/proxy/internal/commands"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// queuedReply answers a command inside MULTI.
const queuedReply = "+QUEUED\r\n"

// state is what Redis's replies have shown of the connection. The zero value is a new connection's.
type state struct {
	db       int
	resp3    bool
	readOnly bool
	user     string // empty until it logs in
	scope    []byte // the four above, encoded; nil when they have changed

	admitted    bool // Redis has carried out a command of this connection's
	pingRefused bool

	inMulti      bool
	transaction  effect // of the commands that wait for EXEC
	readsInMulti bool   // one of the queued commands changes nothing
	watching     bool
	tracking     bool
	quit         bool
}

// allowsCache is false where Redis must see a read. After WATCH, a reply that is even
// a moment old could lose an update. With its own tracking, a client would miss invalidations.
func (s *state) allowsCache() bool { return !s.inMulti && !s.watching && !s.tracking && !s.quit }

// execHandover returns which replies to EXEC are hand-overs. A null says that the transaction was aborted.
func (s *state) execHandover() commands.Handover {
	// A read beside a write can take an element or a turn, as LRANGE and LTRIM do together.
	readsAndWrites := s.readsInMulti && s.transaction.reach != commands.Nothing
	if s.watching || readsAndWrites || s.transaction.handover != commands.Never {
		return commands.IfTaken
	}
	return commands.Never
}

// A change is what a command does to its connection, if it succeeds.
type change struct {
	kind   commands.Kind
	number int    // the database of SELECT, or the protocol of HELLO
	user   string // of AUTH or HELLO
	on     bool   // for CLIENT TRACKING
}

func changeOf(kind commands.Kind, command *resp.Command) change {
	c := change{kind: kind}
	args := command.Args[1:]
	if kind == commands.Ordinary || len(args) == 0 {
		return c
	}

	switch kind {
	case commands.Select:
		c.number, _ = strconv.Atoi(string(args[0])) // Redis refuses what is no number
	case commands.Hello:
		return helloChange(args)
	case commands.Auth:
		return loginChange(c, args)
	case commands.ClientTracking:
		c.on = len(args) < 2 || !bytes.EqualFold(args[1], []byte("off"))
	}
	return c
}

// helloChange reads: PROTOCOL [AUTH USER PASSWORD] [SETNAME NAME].
func helloChange(args [][]byte) change {
	c := change{kind: commands.Hello}
	c.number, _ = strconv.Atoi(string(args[0]))
	for options := args[1:]; len(options) > 0; {
		switch {
		case len(options) >= 2 && bytes.EqualFold(options[0], []byte("setname")):
			options = options[2:]
		case len(options) >= 3 && bytes.EqualFold(options[0], []byte("auth")) && c.user == "":
			c = loginChange(c, options[1:3])
			options = options[3:]
		default: // Redis may carry out a part of it
			return change{kind: commands.Unpaired}
		}
	}
	return c
}

// loginChange reads: [USER] PASSWORD.
func loginChange(c change, args [][]byte) change {
	c.user = "default"
	if len(args) > 1 {
		c.user = string(args[0])
	}
	if c.user == "" { // perhaps it was too long to keep
		c.kind = commands.Unpaired
	}
	return c
}

// update applies the reply to a command, and says whether the state is still
// known. line is the reply's text if the reply is a status or an error.
func (s *state) update(p *pending, replyType resp.Type, line []byte) (known bool) {
	c := p.change
	if replyType.IsError() {
		return s.updateOnError(c, line)
	}

	if s.inMulti && string(line) == queuedReply {
		s.transaction.add(p.effect)
		s.readsInMulti = s.readsInMulti || p.effect.none()
		return c.kind == commands.Ordinary || c.kind == commands.Unwatch
	}
	if s.inMulti { // this is the reply to EXEC, DISCARD or RESET, or an error has ended the transaction
		s.endTransaction()
	}

	s.admitted = true
	if c.kind != commands.Ordinary {
		s.change(c)
	}
	return c.kind != commands.Unknown && c.kind != commands.Unfamiliar
}

func (s *state) updateOnError(c change, line []byte) (known bool) {
	switch {
	case bytes.HasPrefix(line, []byte("-EXECABORT")) && c.kind == commands.Exec:
		s.endTransaction()
	case bytes.HasPrefix(line, []byte("-NOAUTH")):
		s.admitted = false
	case c.kind == commands.Hello && c.user != "":
		// If Redis rejected only the SETNAME option, it has already changed the user.
		return bytes.HasPrefix(line, []byte("-WRONGPASS")) || bytes.HasPrefix(line, []byte("-NOPROTO")) ||
			bytes.HasPrefix(line, []byte("-ERR unknown command"))
	}
	return true
}

func (s *state) endTransaction() {
	s.inMulti = false
	s.readsInMulti = false
	s.watching = false
	s.transaction = effect{}
}

func (s *state) change(c change) {
	s.scope = nil
	if c.user != "" {
		s.user = c.user
		s.pingRefused = false
	}

	switch c.kind {
	case commands.Select:
		s.db = c.number
	case commands.Hello:
		if c.number != 0 {
			s.resp3 = c.number == 3
		}
	case commands.ReadOnly, commands.ReadWrite:
		s.readOnly = c.kind == commands.ReadOnly
	case commands.Watch, commands.Unwatch:
		s.watching = c.kind == commands.Watch
	case commands.ClientTracking:
		s.tracking = c.on
	case commands.Multi:
		s.inMulti = true
	case commands.Quit:
		s.quit = true
	case commands.Reset:
		*s = state{}
	}
}
