package broadcast

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

const workerID = 7

// A rig is a Broadcaster with one member, on a fake clock.
type rig struct {
	*Broadcaster
	counts    Counts
	start     time.Time
	writeTime time.Duration // how long the loop takes over a batch
	batches   []string      // as "TIME:KEYS"
	last      Batch
}

func newRig(memory *Memory) *rig {
	r := &rig{start: time.Now()}
	r.Broadcaster = New(Config{
		App:       "shop",
		Loops:     1,
		Worker:    workerID,
		FirstDrop: 100,
		Memory:    memory,
		Changed:   func(Event, time.Time) {},
		Counts:    func() *Counts { return &r.counts },
		Send: func(_ int, batch Batch, done func()) bool {
			r.batches = append(r.batches, fmt.Sprint(time.Since(r.start), ":", describe(batch.For(Java))))
			r.last = batch
			time.AfterFunc(r.writeTime, done)
			return true
		},
	})
	r.Join(0, Java)
	return r
}

// describe lists the keys in frames. A removal has a leading minus, and an invalidation a tilde.
func describe(frames []byte) string {
	var keys []string
	reader := proto.NewReader(bytes.NewReader(frames))
	for {
		frame, err := reader.Read()
		if err != nil {
			return strings.Join(keys, " ")
		}
		var r proto.Record
		for frame.Next(&r) {
			key := string(r.Key)
			if r.Remove {
				key = "-" + key
			}
			if r.Invalidate {
				key = "~" + key
			}
			keys = append(keys, key)
		}
	}
}

func (r *rig) markHot(key string) {
	r.MarkHot([]detect.Hot{{Key: []byte(key), Count: 1, Rule: &rules.Rule{Duration: time.Minute}}})
}

func (r *rig) expect(t *testing.T, want ...string) {
	t.Helper()
	time.Sleep(time.Second)
	if r.Sending() || !slices.Equal(r.batches, want) {
		t.Errorf("the batches were %q, want %q", r.batches, want)
	}
}

func TestBatchesKeepTheirIntervalAndWaitForTheLoops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(NewMemory(1 << 20))
		for i, ms := range []time.Duration{0, 1, 9, 12, 45, 60, 75, 85} {
			time.Sleep(time.Until(r.start.Add(ms * time.Millisecond)))
			if ms == 60 {
				r.writeTime = 30 * time.Millisecond // the loop falls behind
			}
			r.markHot(string(rune('a' + i)))
		}
		r.expect(t, "0s:a", "10ms:b c", "20ms:d", "45ms:e", "60ms:f", "90ms:g h")
	})
}

func TestAnInvalidationCoolsInJavaOnlyWhatIsCold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(NewMemory(1 << 20))
		r.markHot("hot")
		r.QueueDrop(Event{Key: "hot", Action: Invalidate})
		r.QueueDrop(Event{Key: "cold", Action: Invalidate})
		r.SetPinned("pinned", true)
		r.QueueDrop(Event{Key: "pinned", Action: Invalidate})
		r.QueueDrop(Event{Key: "elsewhere", Action: Invalidate, HotFor: time.Second})
		r.QueueDrop(Event{Key: "other", Action: Remove})
		r.expect(t, "0s:hot", "10ms:~hot ~-cold ~pinned ~elsewhere -other")
	})
}

func TestEachAudienceIsSentTheChangesInEtcdThatItNeeds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(NewMemory(1 << 20))
		r.markHot("first") // The rest wait for the next batch.
		r.AnnouncePin("a")
		r.QueueDrop(Event{Key: "a", Action: RemoveInEtcd, Revision: 5})
		r.QueueDrop(Event{Key: "b", Action: RemoveInEtcd, Revision: 6})
		r.AnnouncePin("b")
		r.AnnouncePin(proto.Delimiter)
		r.markHot("c")
		r.expect(t, "0s:first", "10ms:a -a -b b c")

		for audience, want := range map[Audience]string{Tracking: "-a -b c", Plain: "c"} {
			if got := describe(r.last.For(audience)); got != want {
				t.Errorf("audience %d is sent %q, want %q", audience, got, want)
			}
		}
	})
}

func TestOneAppLeavesMemoryForTheNextAndGivesItBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 100 * (keyOverhead + 4)
		memory := NewMemory(limit)
		first, second := newRig(memory), newRig(memory)
		for _, r := range []*rig{first, second} {
			for i := range 100 {
				r.markHot(fmt.Sprint(1000 + i))
				time.Sleep(2 * pushInterval)
			}
		}
		if first.HotCount() != 50 || second.HotCount() != 25 || first.counts.Unremembered.Load() != 50 {
			t.Errorf("the apps remember %d and %d keys", first.HotCount(), second.HotCount())
		}

		first.Close()
		second.Expire(time.Now().Add(time.Minute))
		if free := memory.hot.free.Load(); free != limit {
			t.Errorf("%d bytes were never given back", limit-free)
		}
	})
}
