package ratelimit

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"testing"
	"time"

	"github.com/hotkey/hotkey/proto"
)

func decode(t *testing.T, frames []byte) (messages []*proto.Envelope) {
	t.Helper()
	for reader := proto.NewReader(bytes.NewReader(frames)); ; {
		frame, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return messages
		}
		if err != nil {
			t.Fatal(err)
		}
		e, err := frame.Envelope()
		if err != nil {
			t.Fatal(err)
		}
		messages = append(messages, e)
	}
}

func TestReportsSurviveTheWire(t *testing.T) {
	want := map[string]Count{proto.Delimiter: {Admitted: 1}, "\xff": {Refused: 2, Held: true}}
	for i := range 2 * fullKeys {
		want[fmt.Sprint(i)] = Count{Admitted: int64(i), Refused: 1}
	}
	var w ReportWriter
	w.Begin(7*time.Millisecond, round)
	for key, c := range want {
		w.Add([]byte(key), c)
	}

	got := map[string]Count{}
	for _, e := range decode(t, w.Flush()) {
		r := e.GetLimitReport()
		if err := ReadReport(r, func(key []byte, c Count) { got[string(key)] = c }); err != nil || r.GetTime() != 7 || r.GetLength() != 50 {
			t.Fatalf("a report of %d ms at %d: %v", r.GetLength(), r.GetTime(), err)
		}
	}
	if !maps.Equal(got, want) || len(w.Flush()) > 0 {
		t.Errorf("got %d of %d counts", len(got), len(want))
	}
}

func TestVerdictsSurviveTheWire(t *testing.T) {
	want := map[string]Verdict{proto.Delimiter: {Block: time.Second, Chance: 0.25, Lifetime: time.Minute, Tag: 9}, "free": {}}
	var w VerdictWriter
	for key, v := range want {
		w.Add(key, v)
	}
	got := map[string]Verdict{}
	err := ReadVerdicts(decode(t, w.Frame())[0].GetVerdicts(), func(key []byte, v Verdict) { got[string(key)] = v })
	if err != nil || !maps.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestListsThatDoNotFitAreRefused(t *testing.T) {
	for name, r := range map[string]*proto.LimitReport{
		"a short list": {Keys: []byte("ab"), Lengths: []uint32{1, 1}, Admitted: []uint64{1, 1}, Refused: []uint64{0}},
		"short text":   {Keys: []byte("a"), Lengths: []uint32{2}, Admitted: []uint64{1}, Refused: []uint64{0}},
	} {
		if err := ReadReport(r, func([]byte, Count) {}); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
