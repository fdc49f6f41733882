package proto

import (
	"bytes"
	"math"
	"reflect"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
)

func useOf(r *Record) Use {
	return Use{Key: r.Key, Time: r.Time, Count: r.Count, Type: r.Type, Copy: r.Copy, HasID: len(r.ID) > 0}
}

// expectUses checks that the next keys of f are ordinary reports of app, and the same as uses.
func expectUses(t *testing.T, f *Frame, app string, uses []Use) {
	t.Helper()
	for _, u := range uses {
		var r Record
		if !f.Next(&r) {
			t.Fatalf("%+v was invented", u)
		}
		ownApp := len(r.App) == 0 || string(r.App) == app
		ordinary := !r.Remove && !r.Invalidate && r.Count > 0 && uint32(r.Type) < 4 && len(r.Key) <= MaxKey
		if !ownApp || !ordinary || !reflect.DeepEqual(u, useOf(&r)) {
			t.Fatalf("%+v was read as %+v", r, u)
		}
	}
}

// checkUseReader reads f as a worker does, and compares that with reading it by Next alone.
func checkUseReader(t *testing.T, f Frame) {
	t.Helper()
	plain := f
	reader := NewUseReader(string(f.App))
	uses := make([]Use, 3)
	for !f.Done() {
		n := reader.Read(&f, uses)
		expectUses(t, &plain, string(f.App), uses[:n])
		var got, want Record
		if n == 0 && (f.Next(&got) != plain.Next(&want) || !reflect.DeepEqual(got, want)) {
			t.Fatalf("after a run came %+v, want %+v", got, want)
		}
	}
	if plain.Next(new(Record)) || (f.Err() == nil) != (plain.Err() == nil) {
		t.Fatalf("the runs ended early, or with %v instead of %v", f.Err(), plain.Err())
	}
}

// checkReadFrames compares ReadFrames with a Scanner, and returns how many frames it has read.
func checkReadFrames(t *testing.T, stream []byte, app string) int {
	t.Helper()
	uses := make([]Use, 100)
	n, frames, size := NewUseReader(app).ReadFrames(stream, uses)
	uses, stream = uses[:n], stream[:size]
	for range frames {
		var f Frame
		length, err := new(Scanner).Scan(stream, &f)
		if length == 0 || f.Type != Type_REPORT || string(f.App) != app {
			t.Fatalf("%x was taken for a frame of reports: %v", stream, err)
		}
		stream = stream[length:]
		for ; !f.Done() && len(uses) > 0; uses = uses[1:] {
			expectUses(t, &f, app, uses[:1])
		}
		if !f.Done() {
			t.Fatal("reports were skipped")
		}
	}
	if len(stream) > 0 || len(uses) > 0 {
		t.Fatalf("%d bytes and %d uses belong to no frame", len(stream), len(uses))
	}
	return frames
}

func frameOfUses(app, id string) []byte {
	batch := NewBatch(Type_REPORT, app)
	for i, key := range []string{"sku__1", "a longer key than that"} {
		batch.Add(&Record{ID: []byte(id), Key: []byte(key), App: []byte(app), Time: 1e12, Count: int64(1 + 100*i), Type: KeyType(3 * i)})
	}
	batch.Add(&Record{ID: []byte(id), Key: bytes.Repeat([]byte("k"), 130), App: []byte(app), Time: 1e12, Count: 300})
	return batch.Take()
}

func framesOfUses() [][]byte {
	return [][]byte{frameOfUses("shop", ""), frameOfUses("shop", strings.Repeat("a", idSize))}
}

func TestUsualFramesAreReadInOneWalkAndNoChangedByteMisleadsIt(t *testing.T) {
	for _, app := range []string{"s", "shop", "sixteen-bytes-ok", "a-name-of-over-sixteen-bytes"} {
		for _, id := range []string{"", strings.Repeat("a", idSize)} {
			frame := frameOfUses(app, id)
			stream := bytes.Repeat(frame, 2)
			for length := range len(stream) + 1 {
				if got := checkReadFrames(t, stream[:length], app); got != length/len(frame) {
					t.Fatalf("app %s: %d frames were read from %d bytes", app, got, length)
				}
			}

			for i := range frame {
				for bit := range 8 {
					changed := bytes.Clone(stream)
					changed[i] ^= 1 << bit
					checkReadFrames(t, changed, app)
					if f, err := NewReader(bytes.NewReader(changed)).Read(); err == nil {
						checkUseReader(t, *f)
					}
				}
			}
		}
	}
}

func TestReportsRecordedFromJavaAreReadInOneWalk(t *testing.T) {
	walked := 0
	for _, frame := range recorded(t) {
		if f, err := NewReader(bytes.NewReader(frame)).Read(); err == nil {
			walked += checkReadFrames(t, frame, string(f.App))
		}
	}
	if walked == 0 {
		t.Error("none was")
	}
}

// usesOfEverySize returns reports whose lengths and counts lie on both sides of each step in a varint's size.
func usesOfEverySize(id string) (records []Record) {
	lengths := []int{255, 256, 257, MaxKey}
	for length := range 140 {
		lengths = append(lengths, length)
	}
	for _, length := range lengths {
		for _, count := range []int64{1, 15, 16, 127, 128, 2047, 2048, 1 << 14, math.MaxInt64 >> 2} {
			key := bytes.Repeat([]byte("k"), length)
			records = append(records, Record{ID: []byte(id), Key: key, App: []byte("shop"), Time: 1e12, Count: count})
		}
	}
	return records
}

func TestUsesOfEverySizeAreReadInRuns(t *testing.T) {
	for _, id := range []string{"", strings.Repeat("a", idSize)} {
		records := usesOfEverySize(id)
		full, packed := NewBatch(Type_REPORT, "shop"), new(PackedBatch)
		for _, r := range records {
			full.Add(&r)
			packed.Add(&r)
		}

		for form, stream := range map[string][]byte{"full": full.Flush(), "packed": packed.Flush()} {
			frames := NewReader(bytes.NewReader(stream))
			uses := make([]Use, len(records))
			for read := 0; read < len(records); {
				f, err := frames.Read()
				if err != nil {
					t.Fatal(err)
				}
				plain := *f
				n := NewUseReader("shop").Read(f, uses)
				expectUses(t, &plain, "shop", uses[:n])
				read += n
				if !f.Done() {
					t.Fatalf("%s: the run ended at a key of %d bytes with a count of %d", form, len(records[read].Key), records[read].Count)
				}
			}
		}
	}
}

func TestAKeyThatIsTooLongIsNoUse(t *testing.T) {
	key := strings.Repeat("k", MaxKey+1)
	r := Record{Key: []byte(key), App: []byte("shop"), Time: 1e12, Count: 1}
	full := Frame{keys: protowire.AppendBytes([]byte{tagKeys}, r.appendTo(nil))}
	packed := Frame{columns: columns{keys: r.Key, lengths: protowire.AppendVarint(nil, MaxKey+1), uses: []byte{1 << packedCountShift}}}
	for _, f := range []Frame{full, packed} {
		if NewUseReader("shop").Read(&f, make([]Use, 1)) > 0 || !f.Next(&r) {
			t.Error("it was not left to Next")
		}
	}
}

// FuzzUses gives the fuzzer a Key message alone, so that it need not keep the message's length right.
func FuzzUses(f *testing.F) {
	for _, app := range []string{"", "shop", strings.Repeat("a", 17), strings.Repeat("a", 128)} {
		for _, length := range []int{0, 14, 74, 128} {
			for _, count := range []int64{1, 128, -1} {
				r := Record{Key: make([]byte, length), App: []byte(app), Time: 1e12, Count: count}
				f.Add(app, r.appendTo(nil))
				r.ID = make([]byte, idSize)
				f.Add(app, r.appendTo(nil))
			}
		}
	}

	f.Fuzz(func(t *testing.T, app string, message []byte) {
		stream := NewBatch(Type_REPORT, app).head
		for range 2 {
			stream = protowire.AppendBytes(append(stream, tagKeys), message)
		}
		stream = append(stream, Delimiter...)

		checkReadFrames(t, stream, app)
		frame, err := NewReader(bytes.NewReader(stream)).Read()
		if err != nil {
			t.Fatal(err)
		}
		checkAgainstGenerated(t, frame)
	})
}
