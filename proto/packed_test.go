package proto

import (
	"bytes"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
	pb "google.golang.org/protobuf/proto"
)

// unpack returns the reports of p, and whether its columns agree.
func unpack(p *Packed) (reports []*Key, sound bool) {
	keys := p.GetKeys()
	for i, length := range p.GetLengths() {
		if i == len(p.Uses) || length > uint64(len(keys)) {
			return nil, false
		}
		reports = append(reports, &Key{
			Time:  new(p.GetTime()),
			Key:   new(string(keys[:length])),
			Count: new(int64(p.Uses[i] / 8)),
			Type:  new(KeyType(p.Uses[i] % 4)),
			Copy:  new(p.Uses[i]/4%2 == 1),
		})
		keys = keys[length:]
	}
	return reports, len(keys) == 0 && len(p.GetUses()) == len(p.GetLengths())
}

func TestPackedReportsComeBackAsTheyWere(t *testing.T) {
	var want []Record
	var batch PackedBatch
	for i := range 3000 {
		key := fmt.Sprint(i, Delimiter, strings.Repeat("x", i%200))
		r := Record{Key: []byte(key), Time: 1e12, Count: int64(1 + i*i), Type: KeyType(i % 4), Copy: i%3 == 0}
		if !batch.Add(&r) {
			t.Fatalf("%+v was refused", r)
		}
		want = append(want, r)
	}

	frames := NewReader(bytes.NewReader(batch.Flush()))
	for len(want) > 0 {
		f, err := frames.Read()
		if err != nil || f.Type != Type_REPORT {
			t.Fatalf("%v, with %d reports to come", err, len(want))
		}
		unread := *f
		checkAgainstGenerated(t, &unread)
		for r := new(Record); f.Next(r); want = want[1:] {
			if !reflect.DeepEqual(*r, want[0]) {
				t.Fatalf("read %+v, want %+v", *r, want[0])
			}
		}
	}
	if len(batch.Flush()) > 0 {
		t.Error("the batch was not emptied")
	}
}

func TestWhatCannotBePackedIsRefused(t *testing.T) {
	for _, r := range []Record{{Key: make([]byte, MaxKey+1)}, {Count: -1}, {Count: 1 << 61}, {Type: 4}, {Type: -1}} {
		if new(PackedBatch).Add(&r) {
			t.Errorf("a key of %d bytes, count %d and type %d were taken", len(r.Key), r.Count, r.Type)
		}
	}
}

// The fuzzer's input is the message in two parts, which protobuf joins.
func FuzzPacked(f *testing.F) {
	const example = "\x08\x01\x12\x05k1k22\x1a\x02\x02\x03\x22\x02\x08\x18"
	for _, message := range []string{
		example,
		"\x22\x02\x88\x01\x1a\x01\x02\x12\x02k1",         // in another order
		"\x12\x02k1\x18\x02\x20\x08",                     // not packed
		"\x12\x02k1\x1a\x01\x03\x22\x01\x08",             // a length beyond the keys
		"\x12\x02k1\x1a\x01\x01\x22\x01\x08",             // keys left over
		"\x12\x02k1\x1a\x01\x02\x22\x02\x08\x08",         // uses left over
		"\x12\x02k1\x1a\x01\x02\x22\x01\x88",             // half a number
		"\x12\x02k1\x1a\x02\x82\x00\x22\x03\x88\x80\x01", // numbers of several bytes
		"\x12\x02k1\x1a\x01\x82\x22\x01\x08",             // half a length
		example + "\x28\x01",                             // a field of a later release
		example[:7],
		"",
	} {
		f.Add([]byte(message), []byte{})
		f.Add([]byte(example), []byte(message))
	}

	f.Fuzz(func(t *testing.T, first, second []byte) {
		message, _ := pb.Marshal(NewEnvelope(Type_REPORT, "shop"))
		message = protowire.AppendBytes(protowire.AppendVarint(message, tagPacked), first)
		if len(second) > 0 {
			message = protowire.AppendBytes(protowire.AppendVarint(message, tagPacked), second)
		}

		var frame Frame
		if n, err := new(Scanner).Scan(append(message, Delimiter...), &frame); n == 0 {
			t.Fatalf("Scan: %v", err)
		}
		checkAgainstGenerated(t, &frame)
		if _, err := frame.Envelope(); err != nil && frame.Err() == nil {
			t.Fatalf("accepted %x, which generated code refuses: %v", message, err)
		}
	})
}
