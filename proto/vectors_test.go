package proto

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os"
	"strconv"
	"strings"
	"testing"
)

func rows(t testing.TB, file string) (rows [][]string) {
	t.Helper()
	data, err := os.ReadFile("testdata/" + file)
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range strings.Split(strings.TrimSpace(string(data)), "\n")[1:] {
		rows = append(rows, strings.Split(line, "\t"))
	}
	return rows
}

// recorded returns frames that JD hotkey 0.0.4 wrote, by name.
func recorded(t testing.TB) map[string][]byte {
	frames := map[string][]byte{}
	for _, row := range rows(t, "frames.tsv") {
		frame, err := hex.DecodeString(row[1])
		if err != nil {
			t.Fatal(err)
		}
		frames[row[0]] = frame
	}
	return frames
}

func TestRecordedFramesAreWrittenByteForByte(t *testing.T) {
	for name, want := range recorded(t) {
		t.Run(name, func(t *testing.T) {
			var f Frame
			if n, err := new(Scanner).Scan(want, &f); n != len(want) || err != nil {
				t.Fatalf("Scan = %d, %v; want %d", n, err, len(want))
			}
			e, err := f.Envelope()
			if err != nil {
				t.Fatal(err)
			}

			built := NewEnvelope(f.Type, string(f.App))
			built.Keys = e.GetKeys()
			built.HitCounts = e.GetHitCounts()
			generated, err := Encode(built)
			batch := NewBatch(f.Type, string(f.App))
			var r Record
			for f.Next(&r) {
				batch.Add(&r)
			}

			if name == "report-key-holds-delimiter" {
				if !errors.Is(err, ErrUnsafe) || batch.Take() != nil {
					t.Fatalf("a frame that Java would cut was written (error %v)", err)
				}
				return
			}
			if !bytes.Equal(generated, want) {
				t.Errorf("Encode = %x, %v; want %x", generated, err, want)
			}
			if got := batch.Take(); len(e.GetKeys()) > 0 && !bytes.Equal(got, want) {
				t.Errorf("Batch = %x, want %x", got, want)
			}
		})
	}
}

func TestRecordedReportReads(t *testing.T) {
	f, err := NewReader(bytes.NewReader(recorded(t)["report-key-holds-delimiter"])).Read()
	var r Record
	if err != nil || !f.Next(&r) {
		t.Fatalf("no key: %v", err)
	}
	rightText := string(r.Key) == "a$(* *)$b" && string(r.App) == "shop"
	rightNumbers := r.Count == 1 && r.Time == 1797823099279
	if f.Type != Type_REPORT || !rightText || !rightNumbers {
		t.Errorf("read %v %+v", f.Type, r)
	}
}

func TestShardsAreJavas(t *testing.T) {
	for _, row := range rows(t, "shards.tsv") {
		got := []string{row[0], strconv.Itoa(int(javaHash(row[0])))}
		for _, n := range []int{2, 3, 5, 16} {
			got = append(got, strconv.Itoa(Shard(row[0], n)))
		}
		if strings.Join(got, " ") != strings.Join(row, " ") {
			t.Errorf("got %q, want %q", got, row)
		}
	}
}
