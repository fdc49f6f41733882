package resp

import (
	"bytes"
	"encoding/hex"
)

// splitInline divides a command that was typed as one line, such as: SET k "a\tb".
func (s *CommandScanner) splitInline(text []byte) error {
	// Redis stops looking for the line's end at a NUL, and treats \v and \f as spaces only in some places.
	if bytes.ContainsAny(text, "\x00\v\f") {
		return ErrMalformed
	}

	for {
		text = bytes.TrimLeft(text, " \t\r\n")
		if len(text) == 0 {
			s.inside = false
			return nil
		}

		s.start = len(s.text)
		var valid bool
		s.text, text, valid = appendWord(s.text, text)
		if !valid {
			return ErrMalformed
		}
		if len(s.text)-s.start > MaxArg {
			s.text = s.text[:s.start]
			s.command.Long = true
		}
		s.endArg()
	}
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' || c == '\r' || c == '\n' }

// appendWord appends the first word of text, which ends with a line feed. A quote
// may open anywhere in a word, but must close at its end.
func appendWord(word, text []byte) (longer, rest []byte, valid bool) {
	for ; !isSpace(text[0]); text = text[1:] {
		if text[0] == '"' || text[0] == '\'' {
			return appendQuoted(word, text[1:], text[0])
		}
		word = append(word, text[0])
	}
	return word, text, true
}

func appendQuoted(word, text []byte, quote byte) (longer, rest []byte, valid bool) {
	for len(text) > 1 {
		c, size := text[0], 1
		switch {
		case c == quote:
			return word, text[1:], isSpace(text[1])
		case c == '\\' && quote == '"':
			c, size = unescape(text)
		case c == '\\' && text[1] == '\'':
			c, size = '\'', 2
		}
		word = append(word, c)
		text = text[size:]
	}
	return word, nil, false
}

// unescape reads a backslash and what follows it, between double quotes.
func unescape(text []byte) (c byte, size int) {
	if len(text) >= 4 && text[1] == 'x' {
		var decoded [1]byte
		if _, err := hex.Decode(decoded[:], text[2:4]); err == nil {
			return decoded[0], 4
		}
	}
	if i := bytes.IndexByte([]byte("nrtba"), text[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return text[1], 2
}
