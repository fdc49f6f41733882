package instance

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/internal/track"
)

func TestAReadDropsAValueOnceTheGapsAreTooOld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := bare(t, time.Second, 1, time.Minute)
		in.hot.pin("k", 0)
		in.hot.setGaps(track.New(time.Now(), 1).Check(time.Now()))
		h := in.Peek("k")
		first := h.Version()

		time.Sleep(8 * time.Second)
		if h.Version() != first {
			t.Error("the value was dropped after 8 s")
		}
		time.Sleep(2 * time.Second)
		second := h.Version()
		if second == first || h.Version() != second || in.counts.gapDrops.Load() != 1 {
			t.Errorf("after 10 s the value has been dropped %d times, want once", in.counts.gapDrops.Load())
		}
	})
}

func TestAVersionIsJudgedAtTheReadersTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := bare(t, time.Second, 1, time.Minute)
		in.hot.pin("k", 0)
		in.hot.setGaps(track.New(time.Now(), 1).Check(time.Now()))
		h := in.Peek("k")
		if first := h.Version(); h.VersionAt(time.Now().Add(10*time.Second)) == first {
			t.Error("a reader that has woken after 10 s is given the old version")
		}
	})
}

func TestAGapDropsAValueThatNobodyReadsMeanwhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := bare(t, time.Second, 1, time.Minute)
		in.hot.pin("k", 0)
		first := in.Peek("k").Version()

		time.Sleep(time.Second)
		tracker := track.New(time.Now(), 1)
		tracker.Missed(time.Now(), time.Now())
		for range 3 {
			time.Sleep(time.Second)
			in.hot.setGaps(tracker.Check(time.Now()))
		}
		if in.Peek("k").Version() == first {
			t.Error("the value has outlasted the gap")
		}
	})
}
