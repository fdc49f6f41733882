package rank

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

func TestAKeyThatMovesKeepsItsRate(t *testing.T) {
	for phase := range 10 {
		from, to := newRig(), newRig()
		run := func(length time.Duration, owner *rig) {
			for _, r := range []*rig{from, to} {
				r.run(length, func() {
					if r == owner {
						r.steady("k", 1000)
					}
				})
			}
		}
		run(25*time.Second+time.Duration(phase)*beat, from)

		q := top.Query{Limit: 1}
		for range 100 {
			run(3*beat, to)
			list := top.Join(q, []*proto.Ranking{from.Rank(q.Proto(), from.now), to.Rank(q.Proto(), to.now)}, nil)
			expectRate(t, list.Keys[0], "k", 1000)
			if list.UsesPerSecond != 1000 {
				t.Fatalf("the total is %v", list.UsesPerSecond)
			}
		}
	}
}

func TestWorkersThatStartAtAnyTimeTickInStep(t *testing.T) {
	now := time.Now()
	apart := StartOfTick(now.Add(1234 * time.Millisecond)).Sub(StartOfTick(now))
	if apart%TickEvery != 0 {
		t.Errorf("their clocks are %v apart", apart)
	}
}

func TestADoublingAndAHalvingShowSoon(t *testing.T) {
	for phase := range 10 {
		r := newRig()
		expectAfter := func(length time.Duration, rate int64) {
			t.Helper()
			r.run(length, func() { r.steady("k", rate) })
			list := r.ask(top.Query{Limit: 1})
			expectRate(t, list.Keys[0], "k", float64(rate))
			expectRate(t, top.Key{Key: "total", UsesPerSecond: list.UsesPerSecond}, "total", float64(rate))
		}
		expectAfter(25*time.Second+time.Duration(phase)*beat, 1000)
		expectAfter(2100*time.Millisecond, 2000)
		expectAfter(15*time.Second, 2000)
		expectAfter(4100*time.Millisecond, 1000)
	}
}

func TestSecondsInWhichNobodyLookedAreNotCounted(t *testing.T) {
	q := top.Query{Limit: 1, All: true}
	for pause := lookLasts; pause < 20*time.Second; pause += 7 * beat {
		r := newRig()
		var sampled time.Duration // for how long
		traffic := func() {
			sampled += beat
			if !r.SamplesAll(r.now) {
				sampled = 0
			}
			if sampled >= samplingDelay {
				r.Add(0, []Sample{{Key: []byte("k"), Uses: 50, Step: 1, Unruled: true}}, r.now)
			}
		}
		for range 3 {
			for r.ask(q).WarmingUp {
				r.run(TickEvery, traffic)
			}
			list := r.ask(q)
			k := list.Keys[0]
			expectRate(t, k, "k", 1000)
			if math.Abs(list.UsesPerSecond-1000) > 100 || k.MeasuredSeconds != 1 {
				t.Fatalf("after a pause of %v, the list is %+v", pause, list)
			}
			r.run(pause, traffic)
		}
	}
}

func TestANamedKeyIsFoundHoweverCrowdedTheTable(t *testing.T) {
	r := newRig()
	traffic := func() {
		for i := range 4 * cells {
			if i%10 == int(r.now/beat)%10 {
				r.report(0, fmt.Sprint("sku", i), 20)
			}
		}
		if r.now%time.Second == 5*beat {
			r.report(0, "rare", 1)
		}
	}
	q := top.Query{Key: "rare", Limit: 1}
	r.run(5*time.Second, traffic)
	for r.ask(q).WarmingUp {
		r.run(TickEvery, traffic)
	}
	keys := r.ask(q).Keys
	if len(keys) != 1 {
		t.Fatal("the key is not listed")
	}
	expectRate(t, keys[0], "rare", 1)

	for i := range 2 * maxTracked {
		r.ask(top.Query{Key: fmt.Sprintf("%04000d", i), Limit: 1})
	}
	if len(r.tracked) > maxTracked || r.text > maxText {
		t.Errorf("queries have left %d keys in %d bytes", len(r.tracked), r.text)
	}
}

func TestAKeyThatWasUsedOnceIsListed(t *testing.T) {
	r := newRig()
	r.report(0, "k", 1)
	r.run(6*time.Second, func() {})
	if keys := r.top(1); len(keys) != 1 || keys[0].UsesPerSecond != 0.1 {
		t.Errorf("got %+v", keys)
	}
}

func TestAPrefixIsComparedUnescaped(t *testing.T) {
	for _, c := range []struct {
		prefix, key string
		want        bool
	}{
		{"a$", "a$\xff", true},   // the dollar is escaped only in the key
		{"\xe5\x95", "商品", true}, // half a character is escaped only in the prefix
		{"a$", "a\xff", false},
	} {
		filter := FilterOf(top.Query{Prefix: c.prefix}.Proto())
		if got := filter.Matches(proto.EscapeKey(c.key)); got != c.want {
			t.Errorf("%q matches %q: %v", c.prefix, c.key, got)
		}
	}
}

func TestLostUsesMarkRatesUntilTheyHavePassed(t *testing.T) {
	r := newRig()
	traffic := func() { r.steady("k", 1000) }
	r.NoteLoss(r.now)
	r.run(top.MeanSeconds*time.Second, traffic)
	if list := r.ask(top.Query{Limit: 1}); !list.UsesLost || !list.LowerBound || !list.Keys[0].LowerBound {
		t.Errorf("at first the list is %+v", list)
	}
	r.run(2*time.Second, traffic)
	if list := r.ask(top.Query{Limit: 1}); list.LowerBound || list.Keys[0].LowerBound {
		t.Errorf("then it is %+v", list)
	}
}
