package resp

import (
	"bytes"
	"math"
	"slices"
)

const (
	// MaxArg is the longest argument whose text a CommandScanner keeps. No hot key is longer.
	MaxArg = 4 << 10
	// A CommandScanner keeps a command's first arguments, up to this many and this much text.
	maxArgs    = 8 << 10
	maxArgText = 256 << 10

	maxInline = 64 << 10 // Redis's own limit
	maxHeader = len("$1099511627776\r\n")

	// Trim frees the buffers that a large command has grown beyond these sizes.
	keptArgs = 128
	keptText = 8 << 10
)

// A Command is what a CommandScanner has kept of one command.
type Command struct {
	// Args is the name and the arguments. An argument longer than MaxArg is empty
	// here. An empty line has no Args, and gets no reply.
	Args [][]byte
	// Cut says that there were more arguments than Args holds.
	Cut bool
	// Long says that some argument was longer than MaxArg.
	Long bool
}

// A CommandScanner finds where each of a client's commands ends. The zero value is ready to use.
//
// It is stricter than Redis, and never more lenient. So whatever it accepts, Redis either
// divides into the same commands, or answers with an error and closes the connection.
type CommandScanner struct {
	// Frugal lowers the limits on what is kept of a command to keptArgs and keptText.
	Frugal bool

	command Command
	text    []byte // of the arguments kept

	inside bool
	inline bool
	line   []byte // the part of a line that came in earlier pieces
	owed   int64  // arguments whose header has not ended; 0 before the command's own header
	body   int64  // bytes of an argument still to come, with its line end
	keep   bool   // that argument's text is kept
	start  int    // of that argument in text
}

// Inside says whether a command has begun and not ended.
func (s *CommandScanner) Inside() bool { return s.inside }

// Owed returns the least number of bytes that the command still needs.
func (s *CommandScanner) Owed() int64 { return s.body + s.owed*int64(len("$0\r\n\r\n")) }

// Command returns the command that has just ended. It is valid until the next Scan.
func (s *CommandScanner) Command() *Command { return &s.command }

// Scan takes bytes until a command ends or data does, and returns how many it took.
// After an error, the scanner is of no more use.
func (s *CommandScanner) Scan(data []byte) (n int, err error) {
	if !s.inside && len(data) > 0 {
		if n := s.scanShort(data); n > 0 {
			return n, nil
		}
		s.begin(data[0])
	}
	for n < len(data) && s.inside && err == nil {
		var taken int
		if s.body > 0 {
			taken, err = s.scanBody(data[n:])
		} else {
			taken, err = s.scanLine(data[n:])
		}
		n += taken
	}
	return n, err
}

// Trim frees what a large command has left behind, unless it is still being read.
func (s *CommandScanner) Trim() {
	large := cap(s.command.Args) > keptArgs || cap(s.text)+cap(s.line) > keptText
	if large && !s.inside {
		*s = CommandScanner{Frugal: s.Frugal}
	}
}

// Held returns about how much memory the command being read takes.
func (s *CommandScanner) Held() int {
	if !s.inside {
		return 0
	}
	const sliceSize = 24
	// Earlier arguments keep the arrays alive that text has outgrown.
	return 2*cap(s.text) + sliceSize*cap(s.command.Args) + cap(s.line)
}

func (s *CommandScanner) begin(first byte) {
	s.command = Command{Args: s.command.Args[:0]}
	s.text = s.text[:0]
	s.inside = true
	s.inline = Type(first) != Array
}

// scanLine reads a header, or a whole inline command.
func (s *CommandScanner) scanLine(data []byte) (int, error) {
	limit := maxHeader
	if s.inline {
		limit = maxInline
	}
	end := bytes.IndexByte(data, '\n')
	if end >= 0 {
		data = data[:end+1]
	}
	if len(s.line)+len(data) > limit {
		return 0, ErrMalformed
	}
	if end < 0 {
		s.line = append(s.line, data...)
		return len(data), nil
	}

	whole := data
	if len(s.line) > 0 {
		whole = append(s.line, data...) //nolint:gocritic // the buffer is emptied below
		s.line = whole[:0]
	}
	if s.inline {
		return len(data), s.splitInline(whole)
	}
	return len(data), s.readHeader(whole)
}

func (s *CommandScanner) readHeader(header []byte) error {
	n, valid := parseLength(header[1:])
	startsCommand := s.owed == 0
	switch {
	case !valid:
		return ErrMalformed
	case startsCommand && n > math.MaxInt32:
		return ErrMalformed
	case startsCommand:
		s.owed = n
		s.inside = n > 0
		return nil
	case Type(header[0]) != Bulk:
		return ErrMalformed
	}

	s.owed--
	s.body = n + int64(len("\r\n"))
	s.keep = n <= MaxArg && !s.command.Cut
	s.start = len(s.text)
	if s.keep && len(s.text)+int(n) > cap(s.text) {
		s.text = slices.Grow(s.text, max(int(n), len(s.text))) // append would grow it in more steps
	}
	s.command.Long = s.command.Long || n > MaxArg
	return nil
}

// parseLength reads a number without a sign or leading zeros, and its line end.
func parseLength(text []byte) (n int64, valid bool) {
	digits, found := bytes.CutSuffix(text, []byte("\r\n"))
	if !found || len(digits) == 0 || (digits[0] == '0' && len(digits) > 1) {
		return 0, false
	}
	for _, c := range digits {
		if c < '0' || c > '9' {
			return 0, false
		}
		n = n*10 + int64(c-'0')
	}
	return n, true
}

// scanBody reads an argument and its line end.
func (s *CommandScanner) scanBody(data []byte) (int, error) {
	n := int(min(s.body-int64(len("\r\n")), int64(len(data))))
	n = max(n, 0)
	if s.keep {
		s.text = append(s.text, data[:n]...)
	}
	s.body -= int64(n)

	for ; n < len(data) && s.body > 0; n++ {
		if data[n] != "\r\n"[2-s.body] {
			return n, ErrMalformed
		}
		s.body--
	}
	if s.body == 0 {
		s.endArg()
		s.inside = s.owed > 0
	}
	return n, nil
}

// endArg keeps the text since start as an argument, if there is room.
func (s *CommandScanner) endArg() {
	c := &s.command
	argLimit, textLimit := maxArgs, maxArgText
	if s.Frugal {
		argLimit, textLimit = keptArgs, keptText
	}
	c.Cut = c.Cut || len(c.Args) >= argLimit || len(s.text) > textLimit
	if !c.Cut {
		c.Args = append(c.Args, s.text[s.start:])
	}
}
