package rules

import (
	"errors"
	"strings"
	"unicode/utf8"
)

// A token is one element of a pattern.
type token struct {
	kind    tokenKind
	literal byte
	class   byteSet
}

type tokenKind uint8

const (
	literalToken tokenKind = iota
	classToken             // a question mark, or a list in brackets
	starToken
)

func (t token) accepts(c byte) bool {
	switch t.kind {
	case literalToken:
		return c == t.literal
	case classToken:
		return t.class.has(c)
	default:
		return true
	}
}

// sampleOf returns a text that tokens match, with a plain byte for each wildcard if it takes one.
func sampleOf(tokens []token) string {
	sample := make([]byte, len(tokens))
	for i, t := range tokens {
		sample[i] = '1'
		for tries := 0; tries < 256 && !t.accepts(sample[i]); tries++ {
			sample[i]++
		}
	}
	return string(sample)
}

// A byteSet has a bit for each of the 256 bytes.
type byteSet [4]uint64

func (s byteSet) has(c byte) bool { return s[c/64]&(1<<(c%64)) != 0 }

func (s *byteSet) addRange(low, high byte) {
	for c := int(low); c <= int(high); c++ {
		s[c/64] |= 1 << (c % 64)
	}
}

func (s byteSet) inverse() byteSet { return byteSet{^s[0], ^s[1], ^s[2], ^s[3]} }

// scanPattern splits a pattern into tokens. Its error continues a sentence that starts with the pattern.
func scanPattern(text string) (tokens []token, err error) {
	for text != "" {
		c := text[0]
		text = text[1:]

		t := token{kind: literalToken, literal: c}
		switch c {
		case '*':
			t = token{kind: starToken}
		case '?':
			t = token{kind: classToken, class: byteSet{}.inverse()}
		case '[':
			t = token{kind: classToken}
			if t.class, text, err = scanClass(text); err != nil {
				return nil, err
			}
		case '\\':
			if text == "" {
				return nil, errors.New(`ends in a backslash; write \\ for the backslash itself`)
			}
			t.literal = text[0]
			text = text[1:]
		}
		tokens = append(tokens, t)
	}
	return tokens, nil
}

// scanClass reads a list of bytes from after its opening bracket, and returns the text after its closing one.
func scanClass(text string) (class byteSet, rest string, err error) {
	rest, negated := strings.CutPrefix(text, "^")
	for !strings.HasPrefix(rest, "]") {
		switch {
		case rest == "":
			return class, "", errors.New(`has a [ that is never closed; add ], or write \[ for the bracket itself`)
		case len(rest) >= 2 && rest[0] == '\\':
			class.addRange(rest[1], rest[1])
			rest = rest[2:]
		case len(rest) >= 3 && rest[1] == '-':
			// As in Redis, a range may run backwards, and any byte ends it, even a bracket.
			low, high := min(rest[0], rest[2]), max(rest[0], rest[2])
			if low < utf8.RuneSelf && high >= utf8.RuneSelf {
				// What Redis makes of this depends on whether its processor's bytes are signed.
				return class, "", errors.New("has a range that ends outside ASCII; brackets match single bytes, so use *")
			}
			class.addRange(low, high)
			rest = rest[3:]
		default:
			class.addRange(rest[0], rest[0])
			rest = rest[1:]
		}
	}

	if class == (byteSet{}) {
		return class, "", errors.New(`has empty brackets; write \[\] for the brackets themselves`)
	}
	if negated {
		class = class.inverse()
	}
	return class, rest[1:], nil
}
