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
	// A length of 36 is written as '$', which can start the delimiter.
	cuts := strings.Contains(key, Delimiter) || len(key) == '$' && strings.HasPrefix(key, Delimiter[1:])
	if !cuts && utf8.ValidString(key) && !strings.Contains(key, escapeMark) {
		return key
	}
	var out []byte
	for key != "" {
		r, size := utf8.DecodeRuneInString(key)
		if char := key[:size]; r == '$' || char == escapeMark || r == utf8.RuneError && size == 1 {
			for i := range size {
				out = hex.AppendEncode(append(out, escapeMark...), []byte{char[i]})
			}
		} else {
			out = append(out, char...)
		}
		key = key[size:]
	}
	return string(out)
}

// UnescapeKey undoes EscapeKey. A key that EscapeKey cannot have written is returned as it is.
func UnescapeKey(wire string) string {
	first, rest, escaped := strings.Cut(wire, escapeMark)
	if !escaped {
		return wire
	}
	key := []byte(first)
	for part := range strings.SplitSeq(rest, escapeMark) {
		b, err := hex.DecodeString(part[:min(2, len(part))])
		if err != nil || len(b) != 1 {
			return wire
		}
		key = append(append(key, b[0]), part[2:]...)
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
	return max(i, -i)
}

// javaHash is Java's String.hashCode, which runs over UTF-16 code units.
func javaHash(s string) (h int32) {
	for _, r := range s {
		if r > 0xffff {
			high, low := utf16.EncodeRune(r)
			h, r = 31*h+high, low
		}
		h = 31*h + r
	}
	return h
}
