package ratelimit

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/hotkey/hotkey/rules"
)

func TestRequestsBeyondTheBurstKeepNoKeyRefused(t *testing.T) {
	f := newFleet(1, perSecond(100), 3, round)
	f.every(500*time.Millisecond, func() { f.instances[0].Allow("key", f.rate, 5000, f.now) })
	f.play(load{perSecond: 2000}, time.Second)
	f.play(load{perSecond: 50, regular: true}, 20*time.Second)
	if n := between(f.refused, f.now-10*time.Second, f.now); n > 0 {
		t.Errorf("%d requests were refused long after the flood", n)
	}
}

func TestAVerdictUnderAnotherLimitIsIgnored(t *testing.T) {
	old, raised := RateOf(rules.Limit{Count: 10, Per: time.Hour}), RateOf(perSecond(1000))
	l := NewLocal(stripes*ways, rand.Float64)
	block := Verdict{Block: time.Hour, Lifetime: time.Hour, Tag: old.Tag()}
	l.Apply("key", old, block, began)
	l.Apply("key", raised, block, began)

	underOld, _ := l.Allow("key", old, 1, began)
	underRaised, _ := l.Allow("key", raised, 1, began)
	if underOld || !underRaised {
		t.Errorf("it is allowed under the old limit: %v, and under the new one: %v", underOld, underRaised)
	}
}

func TestKeysWithAnHourlyLimitDoNotPushOutAFlood(t *testing.T) {
	fast, hourly := RateOf(perSecond(100)), RateOf(rules.Limit{Count: 5, Per: time.Hour})
	l := NewLocal(stripes*ways, rand.Float64)
	admitted := 0
	for i := range 10_000 { // for 10 s
		now := began + time.Duration(i)*time.Millisecond
		if ok, _ := l.Allow("flood", fast, 1, now); ok {
			admitted++
		}
		if i > 200 {
			l.Allow(fmt.Sprint(i), hourly, 1, now)
		}
	}
	if admitted > 1100 {
		t.Errorf("the flood was admitted %d times", admitted)
	}
}

func TestALagThatLastsIsNotTakenForTheClock(t *testing.T) {
	const offset = 123_456 // between the clocks, in milliseconds
	d := NewDelay(offset, 0)
	for second := int64(3); second < 60; second++ {
		late := d.Of(offset+1000*(second-3), time.Duration(second)*time.Second)
		if late < 2900*time.Millisecond || late > 3*time.Second {
			t.Fatalf("after %d s, a report that took 3 s is %v late", second, late)
		}
	}

	// In a day, the sender's clock has fallen behind by a second.
	if late := d.Of(offset+24*3600*1000-1000, 24*time.Hour); late != 0 {
		t.Errorf("a slow clock makes a report %v late", late)
	}
}
