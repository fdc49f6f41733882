package broadcast

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/rules"
)

func newPinnedRig(duration time.Duration) *rig {
	r := newRig(NewMemory(1 << 20))
	r.SetRules(rules.NewSet([]rules.Rule{{Key: rules.Any, Duration: duration}}))
	r.SetPinned("k", true)
	return r
}

func TestWorkersRenewAPinAtOnceThoughTheyLookAtDifferentTimes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first := newPinnedRig(10 * time.Second)
		second := newPinnedRig(10 * time.Second)
		for range 4 * 60 {
			first.RenewPins(time.Now())
			time.Sleep(100 * time.Millisecond)
			second.RenewPins(time.Now())
			time.Sleep(150 * time.Millisecond)
		}
		first.SetPinned("k", false)
		second.SetPinned("k", false)
		synctest.Wait()

		if len(first.batches) < 8 || !slices.Equal(first.batches, second.batches) {
			t.Errorf("the workers pushed at %v and at %v", first.batches, second.batches)
		}
	})
}

func TestAPinThatEndsJustBeforeItsTurnIsNotRenewed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const duration = 10 * time.Second
		r := newPinnedRig(duration)
		r.RenewPins(time.Now())
		due := nextTurn("k", duration-renewAhead, time.Now().Add(duration))

		time.Sleep(time.Until(due) - time.Second)
		r.RenewPins(time.Now())
		time.Sleep(900 * time.Millisecond)
		synctest.Wait()
		before := slices.Clone(r.batches)

		r.RenewPins(time.Now())
		r.SetPinned("k", false)
		r.expect(t, before...)
	})
}
