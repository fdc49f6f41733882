package proto

import (
	"bytes"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"
)

func awkwardKeys() *rapid.Generator[string] {
	parts := rapid.SampledFrom([]string{
		Delimiter, Delimiter[1:], Delimiter[:6], "$", "$(*",
		"\xff", "\xef\xb7", escapeMark, "24", "é",
		strings.Repeat("x", 30),
	})
	return rapid.Map(rapid.SliceOfN(parts, 1, 5), func(p []string) string { return strings.Join(p, "") })
}

func TestJavaCutsBatchesOnlyAtTheirEnd(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		batch := NewBatch(Type_PUSH, "")
		for _, key := range rapid.SliceOfN(awkwardKeys(), 1, 8).Draw(t, "keys") {
			number := rapid.SampledFrom([]int64{0, '$', '(', '*', ' ', ')'}).Draw(t, "number")
			r := Record{Key: []byte(key), App: []byte("shop"), Count: number, TTL: number}
			batch.Add(&r) // unescaped, it may be refused

			wire := EscapeKey(key)
			r.Key = []byte(wire)
			if !batch.Add(&r) || !utf8.ValidString(wire) || UnescapeKey(wire) != key {
				t.Fatalf("%q does not survive as %q", key, wire)
			}
		}
		frame := batch.Take()
		if at := bytes.Index(frame, []byte(Delimiter)); at != len(frame)-len(Delimiter) {
			t.Fatalf("Java would cut %q at %d", frame, at)
		}
	})
}

func TestLengthByteCannotCompleteTheDelimiter(t *testing.T) {
	key := Delimiter[1:] + strings.Repeat("x", 30)
	batch := NewBatch(Type_PUSH, "")
	if batch.Add(&Record{Key: []byte(key)}) {
		t.Error("a 36-byte key that completes the delimiter was accepted")
	}
	if !batch.Add(&Record{Key: []byte(key + "x")}) {
		t.Error("a harmless 37-byte key was refused")
	}
}

func TestOrdinaryKeysAreTheirOwnForm(t *testing.T) {
	for _, key := range []string{"sku__1", "$5 (* *)", "商品😀", "\uFFFD"} {
		if got := EscapeKey(key); got != key {
			t.Errorf("EscapeKey(%q) = %q", key, got)
		}
	}
	for _, wire := range []string{escapeMark, escapeMark + "zz", escapeMark + "41"} {
		if got := UnescapeKey(wire); got != wire {
			t.Errorf("UnescapeKey(%q) = %q", wire, got)
		}
	}
}

func TestLargeBatchesBecomeSeveralFrames(t *testing.T) {
	batch := NewBatch(Type_REPORT, "shop")
	for range 2000 {
		batch.Add(&Record{Key: make([]byte, MaxKey)})
	}
	keys := 0
	r := NewReader(bytes.NewReader(batch.Take()))
	for f, err := r.Read(); err == nil; f, err = r.Read() {
		for f.Next(new(Record)) {
			keys++
		}
	}
	if keys != 2000 {
		t.Errorf("read %d keys back, want 2000", keys)
	}
}
