package broadcast

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// invalidate sends a batch of its own for each key.
func (r *rig) invalidate(keys ...string) {
	for _, key := range keys {
		r.QueueDrop(Event{Key: key, Action: Invalidate})
		time.Sleep(time.Second)
	}
}

func resume(progress uint64) *proto.Tracking {
	return &proto.Tracking{Worker: new(int64(workerID)), Progress: &progress}
}

func lookBack(d time.Duration) *proto.Tracking {
	return &proto.Tracking{Lookback: new(d.Milliseconds())}
}

func sorted(frames []byte) string {
	return strings.Join(slices.Sorted(strings.FieldsSeq(describe(frames))), " ")
}

func TestABatchHasOneInvalidationOfAKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(NewMemory(1 << 20))
		for range 1000 {
			r.QueueDrop(Event{Key: "a", Action: Invalidate})
			r.QueueDrop(Event{Key: "b", Action: Invalidate})
		}
		// The first left at once, so the writes after it need another.
		r.expect(t, "0s:~-a", "10ms:~-b ~-a")
	})
}

func TestATrackingMemberIsSentTheDropsThatItAsksFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(NewMemory(1 << 20))
		check := func(hello *proto.Tracking, want string, complete bool) {
			t.Helper()
			c := r.CatchUp(Tracking, hello)
			if got := describe(c.Drops); got != want || c.Complete != complete {
				t.Errorf("%v is sent %q, and complete is %v", hello, got, c.Complete)
			}
			if !bytes.Equal(c.Progress, progressFrame(r.Accepted())) {
				t.Errorf("%v is not told its progress", hello)
			}
		}

		r.invalidate("a", "b", "c") // numbers 101 to 103
		check(resume(103), "", true)
		check(resume(101), "~-b ~-c", true)
		check(resume(100), "~-a ~-b ~-c", true)
		check(resume(99), "~-a ~-b ~-c", false) // from before the worker last forgot the app
		check(lookBack(1500*time.Millisecond), "~-c", true)
		check(lookBack(time.Hour), "~-a ~-b ~-c", true)

		time.Sleep(keepDrops - 2500*time.Millisecond)
		r.Expire(time.Now())
		check(resume(101), "~-b ~-c", true)
		check(resume(100), "~-b ~-c", false)
		check(lookBack(keepDrops), "~-b ~-c", true)
		check(lookBack(time.Hour), "~-b ~-c", false)
	})
}

func TestTheOldestDropsMakeRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 64 << 10
		memory := NewMemory(limit)
		r := newRig(memory)
		for i := range 100 {
			r.invalidate(fmt.Sprintf("%01000d", i))
		}
		all := r.CatchUp(Tracking, resume(100))
		last := r.CatchUp(Tracking, resume(199))
		if all.Complete || len(all.Drops) > limit/2 || !last.Complete || describe(last.Drops) != fmt.Sprintf("~-%01000d", 99) {
			t.Errorf("%d bytes are kept; complete are %v and %v", len(all.Drops), all.Complete, last.Complete)
		}

		r.Close()
		if free := memory.logged.free.Load(); free != limit {
			t.Errorf("%d bytes were never given back", limit-free)
		}
	})
}

func TestJavaIsSentEachDroppedKeyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(NewMemory(1 << 20))
		r.markHot("hot")
		r.SetPinned("pinned", true)
		r.QueueDrop(Event{Key: "elsewhere", Action: Invalidate, HotFor: time.Minute})
		r.QueueDrop(Event{Key: "cooled", Action: Invalidate, HotFor: time.Second})
		r.QueueDrop(Event{Key: "copy", Action: Remove, Copy: true})
		r.QueueDrop(Event{Key: "etcd", Action: RemoveInEtcd, Revision: 5})
		r.invalidate("hot", "cold", "cold", "pinned")

		frames, _ := r.CatchUp(Java, nil).Snapshot.Frames()
		if got, want := sorted(frames), "hot pinned ~-cold ~-cooled ~elsewhere"; got != want {
			t.Errorf("Java is sent %q, want %q", got, want)
		}
		frames, _ = r.CatchUp(Plain, nil).Snapshot.Frames()
		if got := sorted(frames); got != "hot" {
			t.Errorf("a plain client is sent %q", got)
		}
	})
}

func TestASharedSnapshotForJavaIsFollowedByNewPins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(NewMemory(32 << 20))
		for i := range 5000 {
			r.SetPinned(fmt.Sprint("k", i), true)
		}
		r.CatchUp(Java, nil)
		r.QueueDrop(Event{Key: "k1", Action: RemoveInEtcd, Revision: 5})
		r.AnnouncePin("k1")
		time.Sleep(time.Second)

		if got := describe(r.CatchUp(Java, nil).Tail); got != "-k1 k1" {
			t.Errorf("the snapshot is followed by %q", got)
		}
	})
}

func TestJoinersShareALargeSnapshotAndWhatHasFollowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(NewMemory(32 << 20))
		for i := range 5000 {
			r.markHot(fmt.Sprint("k", i))
		}
		time.Sleep(time.Second)
		first := r.CatchUp(Tracking, nil)
		r.markHot("new")
		r.QueueDrop(Event{Key: "k1", Action: RemoveInEtcd, Revision: 5})
		time.Sleep(time.Second)

		second := r.CatchUp(Plain, nil)
		frames, _ := second.Snapshot.Frames()
		keys := len(strings.Fields(describe(frames)))
		if second.Snapshot != first.Snapshot || keys != 5000 || describe(second.Tail) != "new -k1" {
			t.Errorf("the second joiner is sent %d keys, and then %q", keys, describe(second.Tail))
		}
		if cost := second.Snapshot.Cost(); cost != int64(len(frames)/2) {
			t.Errorf("each of two holders is charged %d of %d bytes", cost, len(frames))
		}

		time.Sleep(shareFor)
		if third := r.CatchUp(Plain, nil); third.Snapshot == first.Snapshot || len(third.Tail) > 0 {
			t.Error("an old snapshot is still handed out")
		}
	})
}

func TestPinsAreRenewedInTimeAndByAllWorkersAtOnce(t *testing.T) {
	for _, duration := range []time.Duration{2 * time.Second, 10 * time.Second, time.Minute} {
		synctest.Test(t, func(t *testing.T) {
			workers := []*rig{newRig(NewMemory(1 << 20)), newRig(NewMemory(1 << 20))}
			for _, w := range workers {
				w.SetRules(rules.NewSet([]rules.Rule{{Key: rules.Any, Duration: duration}}))
				w.SetPinned("k", true)
			}

			lastPush, pushes := time.Now(), 0
			for start := time.Now(); time.Since(start) < 10*duration; time.Sleep(250 * time.Millisecond) {
				synctest.Wait()
				if n := len(workers[0].batches); n > pushes {
					lastPush, pushes = time.Now(), n
				}
				if time.Since(lastPush) >= duration {
					t.Fatalf("with a duration of %v, the pin cooled after %v", duration, time.Since(start))
				}
				for _, w := range workers {
					w.RenewPins(time.Now())
				}
			}
			time.Sleep(time.Second) // The last renewal that was planned has been pushed by then.
			synctest.Wait()
			if pushes > 20 || !slices.Equal(workers[0].batches, workers[1].batches) {
				t.Errorf("the workers pushed at %v and at %v", workers[0].batches, workers[1].batches)
			}
		})
	}
}
