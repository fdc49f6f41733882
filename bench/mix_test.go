package bench

import (
	"bytes"
	"maps"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
)

// eachReport calls visit for the reports of one write.
func eachReport(write []byte, visit func(*proto.Record)) {
	frames := proto.NewReader(bytes.NewReader(write))
	for frame, err := frames.Read(); err == nil; frame, err = frames.Read() {
		for r := new(proto.Record); frame.Next(r); {
			visit(r)
		}
	}
}

func TestGeneratedReportsFollowTheirMixes(t *testing.T) {
	const keys = 30
	for _, workload := range []Workload{Zipf, Uniform, Unique, Single} {
		for _, packed := range []bool{false, true} {
			g, err := newGenerator(LoadOptions{
				Workload:   workload,
				Keys:       keys,
				Rules:      3,
				Apps:       1,
				Packed:     packed,
				KeyLengths: "14,74,14,200",
				Counts:     "1, 300",
			})
			testkit.Must(t, err)

			lengths, counts, seen := map[int]int{}, map[int64]int{}, map[string]bool{}
			eachReport(g.fill("shop"), func(r *proto.Record) {
				lengths[len(r.Key)]++
				counts[r.Count]++
				seen[string(r.Key)] = true
			})

			if !maps.Equal(lengths, map[int]int{14: 400, 74: 200, 200: 200}) || !maps.Equal(counts, map[int64]int{1: 400, 300: 400}) {
				t.Errorf("%s, packed %v: the lengths are %v, and the counts %v", workload, packed, lengths, counts)
			}
			if workload == Uniform && len(seen) != keys || workload == Unique && len(seen) != reportsPerWrite {
				t.Errorf("%s, packed %v: %d keys are distinct", workload, packed, len(seen))
			}
		}
	}
}

func TestBadMixesAreRefused(t *testing.T) {
	for _, o := range []LoadOptions{{KeyLengths: "13"}, {KeyLengths: "14,4097"}, {KeyLengths: "14,"}, {Counts: "0"}, {Counts: "many"}} {
		o.Workload, o.Keys, o.Apps = Uniform, 1, 1
		if _, err := newGenerator(o); err == nil {
			t.Errorf("lengths %q and counts %q were taken", o.KeyLengths, o.Counts)
		}
	}
}
