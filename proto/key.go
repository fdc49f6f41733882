package proto

import (
	"encoding/hex"
	"fmt"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// CheckKey returns an error if key is one that can never be hot.
func CheckKey(key string) error {
	if key == "" || len(EscapeKey(key)) > MaxKey {
		return fmt.Errorf("a key must have 1 to %d bytes", MaxKey)
	}
	return nil
}

// escapeMark is a Unicode noncharacter, so ordinary text does not hold it.
const escapeMark = "\uFDD0"

// EscapeKey returns the form in which any Go string survives a Java peer.
// Nearly every key is its own form. In one that is not UTF-8, or that holds
// the delimiter or U+FDD0, each byte at fault becomes U+FDD0 and two hex digits.
func EscapeKey(key string) string {
	if isPlain(key) {
		return key
	}

	// The byte before a key is its length, and a length of 36 is written as
	// '$'. So a key of that length needs only the rest of the delimiter.
	completesDelimiter := len(key) == '$' && strings.HasPrefix(key, Delimiter[1:])
	cutsFrame := completesDelimiter || strings.Contains(key, Delimiter)
	if !cutsFrame && utf8.ValidString(key) && !strings.Contains(key, escapeMark) {
		return key
	}

	var out []byte
	for key != "" {
		r, size := utf8.DecodeRuneInString(key)
		char := key[:size]
		key = key[size:]

		notUTF8 := r == utf8.RuneError && size == 1
		if notUTF8 || r == '$' || char == escapeMark {
			out = appendEscaped(out, char)
		} else {
			out = append(out, char...)
		}
	}
	return string(out)
}

// isPlain says whether key is ASCII without a '$', as nearly all are.
func isPlain(key string) bool {
	for i := range len(key) {
		if key[i] >= utf8.RuneSelf || key[i] == '$' {
			return false
		}
	}
	return true
}

// appendEscaped writes each byte of char as escapeMark and two hex digits.
func appendEscaped(out []byte, char string) []byte {
	for i := range len(char) {
		out = append(out, escapeMark...)
		out = hex.AppendEncode(out, []byte{char[i]})
	}
	return out
}

// UnescapeKey undoes EscapeKey. A key that EscapeKey cannot have written is returned as it is.
func UnescapeKey(wire string) string {
	first, rest, escaped := strings.Cut(wire, escapeMark)
	if !escaped {
		return wire
	}

	key := []byte(first)
	for part := range strings.SplitSeq(rest, escapeMark) {
		digits := part[:min(2, len(part))]
		b, err := hex.DecodeString(digits)
		if err != nil || len(b) != 1 {
			return wire
		}
		key = append(key, b[0])
		key = append(key, part[2:]...)
	}

	if EscapeKey(string(key)) != wire {
		return wire
	}
	return string(key)
}

// Shard returns which of n workers, sorted by address, counts the key. It is
// the choice that Java clients make.
func Shard(key string, n int) int {
	i := int(javaHash(key)) % n
	return max(i, -i) // the hash may be negative
}

// javaHash is Java's String.hashCode, which runs over UTF-16 code units.
func javaHash(s string) int32 {
	var h int32
	for _, r := range s {
		if r > 0xffff { // it takes two code units
			high, low := utf16.EncodeRune(r)
			h = 31*h + high
			h = 31*h + low
		} else {
			h = 31*h + r
		}
	}
	return h
}
