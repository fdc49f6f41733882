package proto

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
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
		ordinary := !r.Remove && !r.Invalidate && r.Count > 0 && uint32(r.Type) < 4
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
