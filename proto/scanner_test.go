package proto

import (
	"bytes"
	"errors"
	"io"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"google.golang.org/protobuf/encoding/protowire"
	pb "google.golang.org/protobuf/proto"
)

// checkAgainstGenerated reads f both ways and compares.
func checkAgainstGenerated(t *testing.T, f *Frame) {
	t.Helper()
	checkUseReader(t, *f)
	var records []Record
	var r Record
	for f.Next(&r) {
		records = append(records, r)
	}
	e, err := f.Envelope()
	if err != nil {
		if f.Err() == nil && !holdsOtherMessages(f.message) {
			t.Fatalf("accepted %x, which generated code refuses: %v", f.message, err)
		}
		return
	}
	packed, sound := unpack(e.GetPacked())
	if !sound {
		if f.Err() == nil {
			t.Fatalf("accepted %v, whose columns disagree", e)
		}
		return
	}
	e.Keys = append(e.Keys, packed...)

	wantType := e.GetType()
	if e.Type == nil {
		wantType = Type_EMPTY
	}
	sameEnvelope := f.Type == wantType && string(f.App) == e.GetApp()
	if f.Err() != nil || !sameEnvelope || len(records) != len(e.GetKeys()) {
		t.Fatalf("read %v %q, %d keys, %v; want %v", f.Type, f.App, len(records), f.Err(), e)
	}
	for i, k := range e.GetKeys() {
		if !sameKey(records[i], k) {
			t.Fatalf("key %d is %+v, want %v", i, records[i], k)
		}
	}
}

func sameKey(r Record, k *Key) bool {
	sameText := string(r.ID) == k.GetId() && string(r.Key) == k.GetKey() && string(r.App) == k.GetApp()
	sameNumbers := r.Time == k.GetTime() && r.Count == k.GetCount() && r.TTL == k.GetTtl()
	sameFlags := r.Remove == k.GetRemove() && r.Invalidate == k.GetInvalidate() && r.Copy == k.GetCopy()
	return sameText && sameNumbers && sameFlags && r.Type == k.GetType()
}

// The bytes are those in the comments on readUsual and usualTime.
func TestTheWorkedExampleTakesTheFastPath(t *testing.T) {
	message := []byte("\x10\x81\x82\x83\x84\x85\x06\x1a\x02k1\x20\x03\x2a\x04shop\x30\x00\x38\x00")
	want := Record{
		Key:   []byte("k1"),
		App:   []byte("shop"),
		Time:  0x0305<<28 | 0x0203<<14 | 0x0101,
		Count: 3,
	}
	var got Record
	if !got.readUsual(message) || !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v, want %+v", got, want)
	}
	if written := want.appendTo(nil); !bytes.Equal(written, message) {
		t.Errorf("wrote %x, want %x", written, message)
	}

	want.Count = 300
	if got.readUsual(want.appendTo(nil)) {
		t.Errorf("a two-byte count was read as %d", got.Count)
	}
}

// The in-place reader looks only inside keys and packed reports, and not inside hit counts, a welcome and the like.
func holdsOtherMessages(message []byte) bool {
	for len(message) > 0 {
		num, _, n := protowire.ConsumeField(message)
		field := new(Envelope).ProtoReflect().Descriptor().Fields().ByNumber(num)
		if field != nil && field.Message() != nil && field.Name() != "keys" && field.Name() != "packed" {
			return true
		}
		message = message[n:]
	}
	return false
}

// Groups are valid protobuf, but 0x24, the delimiter's first byte, ends one.
func holdsGroups(message []byte) bool {
	for len(message) > 0 {
		_, typ, n := protowire.ConsumeField(message)
		if typ == protowire.StartGroupType {
			return true
		}
		message = message[n:]
	}
	return false
}

func FuzzScanner(f *testing.F) {
	for _, frame := range recorded(f) {
		f.Add(bytes.TrimSuffix(frame, []byte(Delimiter)))
	}
	for _, frame := range framesOfUses() {
		f.Add(bytes.TrimSuffix(frame, []byte(Delimiter)))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		stream := append(bytes.Clone(message), Delimiter...)
		checkReadFrames(t, stream, "shop")
		var frame Frame
		n, err := new(Scanner).Scan(stream, &frame)
		valid := pb.Unmarshal(message, new(Envelope)) == nil && !holdsGroups(message)
		if valid && n != len(stream) {
			t.Fatalf("Scan of a valid frame = %d, %v; want %d", n, err, len(stream))
		}
		trickled, trickleErr := NewReader(iotest.OneByteReader(bytes.NewReader(stream))).Read()
		if (n > 0) != (trickleErr == nil) {
			t.Fatalf("whole: %d, %v; byte by byte: %v", n, err, trickleErr)
		}
		if n > 0 {
			checkAgainstGenerated(t, &frame)
			checkAgainstGenerated(t, trickled)
		}
	})
}

func TestFramesSplitAtEveryOffset(t *testing.T) {
	frames := recorded(t)
	batch := NewBatch(Type_PUSH, "")
	batch.Add(&Record{Key: bytes.Repeat([]byte("k"), 300), Count: -1, TTL: 60000, Invalidate: true})
	frames["long"] = batch.Take()
	for name, frame := range frames {
		stream := bytes.Repeat(frame, 2)
		for at := range stream {
			r := NewReader(io.MultiReader(bytes.NewReader(stream[:at]), bytes.NewReader(stream[at:])))
			for range 2 {
				f, err := r.Read()
				if err != nil || len(f.message)+len(Delimiter) != len(frame) {
					t.Fatalf("%s split at %d: %v", name, at, err)
				}
				checkAgainstGenerated(t, f)
			}
			if _, err := r.Read(); !errors.Is(err, io.EOF) {
				t.Fatalf("%s split at %d: after the last frame: %v", name, at, err)
			}
		}
	}
}

func TestBytesThatCannotBeAFrame(t *testing.T) {
	body := func(size int) string { // a message of exactly this size
		return string(protowire.AppendString([]byte{0x22}, strings.Repeat("x", size-5))) + Delimiter
	}
	cases := map[string]struct {
		stream string
		want   error
	}{
		"HTTP":             {stream: "GET / HTTP/1.1\r\n", want: ErrMalformed},
		"field zero":       {stream: "\x00\x00", want: ErrMalformed},
		"wrong delimiter":  {stream: "\x18\x05$()$", want: ErrMalformed},
		"endless number":   {stream: "\x08" + strings.Repeat("\xff", 11), want: ErrMalformed},
		"announced as big": {stream: "\x2a\xff\xff\xff\xff\x0f", want: ErrTooLarge},
		"endless fields":   {stream: strings.Repeat("\x08\x00", MaxFrame/2+1), want: ErrTooLarge},
		"one byte over":    {stream: body(MaxFrame + 1), want: ErrTooLarge},
		"at the limit":     {stream: body(MaxFrame), want: nil},
	}
	for name, c := range cases {
		if _, err := new(Scanner).Scan([]byte(c.stream), new(Frame)); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}
