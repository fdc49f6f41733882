//go:build !race

// Each of these runs on one goroutine, where the race detector finds nothing and makes it twenty times slower. "make simulate" runs them.

package ratelimit

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/hotkey/hotkey/rules"
)

// settling covers the burst and the repayment of the first flood.
const settling = 10 * time.Second

// A scenario is a flood on a fleet.
type scenario struct {
	seed      uint64
	times     float64 // the limit
	instances int
	halfOnOne bool
}

func (s scenario) start(limit rules.Limit) (*fleet, load) {
	return newFleet(s.seed, limit, s.instances, round), load{perSecond: s.times * limit.PerSecond(), halfOnOne: s.halfOnOne}
}

// eachScenario runs every scenario with one seed, or with as many as LIMIT_SEEDS says.
func eachScenario(t *testing.T, test func(*testing.T, scenario)) {
	t.Parallel()
	seeds, _ := strconv.Atoi(os.Getenv("LIMIT_SEEDS"))
	for seed := range uint64(max(1, seeds)) {
		for _, times := range []float64{2, 10, 100} {
			for _, s := range []scenario{{instances: 1}, {instances: 3}, {instances: 20, halfOnOne: true}, {instances: 200}, {instances: 200, halfOnOne: true}} {
				s.seed, s.times = seed, times
				t.Run(fmt.Sprintf("%+v", s), func(t *testing.T) { test(t, s) })
			}
		}
	}
}

func expectAccuracy(t *testing.T, f *fleet, window time.Duration, tolerance float64) {
	t.Helper()
	least, most := f.worstWindows(began+settling, window)
	t.Logf("admitted %.3f to %.3f of the limit, with %.1f verdicts a second", least, most, float64(f.verdicts)/(f.now-began).Seconds())
	if least < 1-tolerance || most > 1+tolerance {
		t.Errorf("over %v, it admitted %.3f to %.3f of the limit", window, least, most)
	}
}

func TestAFloodIsHeldToAHundredASecond(t *testing.T) {
	eachScenario(t, func(t *testing.T, s scenario) {
		f, flood := s.start(perSecond(100))
		f.play(flood, settling+15*time.Second)
		expectAccuracy(t, f, 10*time.Second, 0.05)
	})
}

func TestAFloodIsHeldToTenASecond(t *testing.T) {
	eachScenario(t, func(t *testing.T, s scenario) {
		f, flood := s.start(perSecond(10))
		f.play(flood, settling+70*time.Second)
		expectAccuracy(t, f, time.Minute, 0.10)
	})
}

func TestHighAndLowLimitsAndLongRounds(t *testing.T) {
	f := newFleet(1, perSecond(5000), 50, round)
	f.play(load{perSecond: 15_000}, settling+11*time.Second)
	expectAccuracy(t, f, 10*time.Second, 0.05)

	f = newFleet(1, rules.Limit{Count: 20, Per: time.Minute, Burst: 5}, 20, round)
	f.play(load{perSecond: 30}, settling+6*time.Minute)
	expectAccuracy(t, f, 5*time.Minute, 0.10)

	f = newFleet(1, perSecond(100), 200, 500*time.Millisecond)
	f.play(load{perSecond: 2000, halfOnOne: true}, settling+40*time.Second)
	expectAccuracy(t, f, 30*time.Second, 0.10)
}

func TestAKeyWithinItsLimitIsNeverRefused(t *testing.T) {
	limits := []rules.Limit{perSecond(1000), perSecond(10), {Count: 100, Per: time.Second, Burst: 1}, {Count: 20, Per: time.Minute, Burst: 5}}
	for seed, limit := range limits {
		for _, round := range []time.Duration{round, 500 * time.Millisecond} {
			f := newFleet(uint64(seed), limit, 20, round)
			for range 4 {
				for range limit.BurstSize() {
					f.request(true)
				}
				// Half of the requests are reported seconds late, and all at once.
				f.instances[0].stalledUntil = f.now + f.upTo(8*time.Second)
				f.play(load{perSecond: 0.9 * limit.PerSecond(), halfOnOne: true, regular: true}, 10*time.Second)
				f.run(f.rate.capacity + f.rate.each) // It saves up its burst again.
			}
			if len(f.refused) > 0 || f.verdicts > 0 {
				t.Errorf("%+v, in rounds of %v: %d refusals and %d verdicts", limit, round, len(f.refused), f.verdicts)
			}
		}
	}
}

func TestAFloodIsHeldBackSoonAndRepaid(t *testing.T) {
	eachScenario(t, func(t *testing.T, s scenario) {
		const limit = 100
		f, flood := s.start(perSecond(limit))
		flood.regular = true
		f.play(flood, settling)

		burstUsed := began + time.Duration(float64(time.Second)/(s.times-1))
		heldBack := burstUsed + 150*time.Millisecond
		if s.times == 2 { // It takes this long to use up what the bucket may save up for delays.
			heldBack += 200 * time.Millisecond
		}
		if n := between(f.admitted, heldBack, heldBack+time.Second); f.refused[0] > heldBack || n > 1.2*limit {
			t.Errorf("the first refusal came %v after the burst, and the next second admitted %d", f.refused[0]-burstUsed, n)
		}

		forgiven := max(0, between(f.admitted, began, heldBack)-limit*int(1+maxDebt.Seconds()))
		if budget := limit*int(1+settling.Seconds()) + forgiven; float64(len(f.admitted)) > 1.05*float64(budget) {
			t.Errorf("it admitted %d of a budget of %d", len(f.admitted), budget)
		}
		if repaid := heldBack + maxDebt; between(f.admitted, repaid, repaid+time.Second) < limit/3 {
			t.Error("it is still blocked after the longest debt")
		}
	})
}

func TestNothingIsRefusedSoonAfterAFlood(t *testing.T) {
	eachScenario(t, func(t *testing.T, s scenario) {
		for _, length := range []time.Duration{time.Second, settling} {
			f, flood := s.start(perSecond(100))
			f.play(flood, length)
			paid := f.now
			if w := f.owner.byKey["key"]; w != nil {
				paid = max(paid, w.full()-f.rate.capacity)
			}

			f.play(load{perSecond: 80, regular: true}, 2*calmTime)
			if n := between(f.refused, paid+2*time.Second, f.now); n > 0 || f.owner.Busy() {
				t.Errorf("after a flood of %v, %d requests were refused late, and the owner is busy: %v", length, n, f.owner.Busy())
			}
		}
	})
}

func TestAChangeOfWorkerLetsLittleThrough(t *testing.T) {
	eachScenario(t, func(t *testing.T, s scenario) {
		// A frozen worker is given up after 5 s.
		for _, pause := range []time.Duration{0, 5 * time.Second} {
			f, flood := s.start(perSecond(100))
			f.play(flood, settling+f.upTo(renewAfter))
			changed := f.now
			f.replaceWorker(pause, time.Second)
			f.play(flood, 12*time.Second)
			if least, most := f.worstWindows(changed, 10*time.Second); least < 0.5 || most > 1.5 {
				t.Errorf("with a pause of %v, it admitted %.2f to %.2f of the limit", pause, least, most)
			}
		}
	})
}

func TestWithoutAWorkerEachInstanceEnforcesTheWholeLimit(t *testing.T) {
	const instances = 3
	f := newFleet(1, perSecond(100), instances, round)
	f.play(load{perSecond: 3000}, settling)
	f.owner = nil
	f.play(load{perSecond: 3000}, chanceLifetime+12*time.Second)
	if least, most := f.worstWindows(f.now-10*time.Second, 10*time.Second); least < instances-0.01 || most > instances+0.01 {
		t.Errorf("it admitted %.2f to %.2f of the limit", least, most)
	}

	calm := f.now + time.Second
	f.play(load{perSecond: 90}, 5*time.Second)
	if n := between(f.refused, calm, f.now); n > 0 {
		t.Errorf("%d requests under the limit were refused", n)
	}
}

func TestAFloodIsFoundEvenIfEveryReportIsLate(t *testing.T) {
	f := newFleet(1, perSecond(100), 20, round)
	for range 30 {
		for _, m := range f.instances {
			m.stalledUntil = f.now + time.Second + 2*round
		}
		f.play(load{perSecond: 1000}, time.Second)
	}
	if _, most := f.worstWindows(began+settling, 20*time.Second); most > 1.5 {
		t.Errorf("it admitted %.2f of the limit", most)
	}
}

// crowd plays keys at these rates on an owner, beside a million addresses that each come once.
// It returns when the last verdict of each key ends, and how many verdicts there were.
func crowd(o *Owner, rates []int64, seconds int) (ends map[string]time.Duration, verdicts int) {
	const calm = 1_000_000
	rate := RateOf(rules.Limit{Count: 20, Per: time.Minute, Burst: 5})
	report := Report{Age: round, Round: round}
	ticksPerSecond := int(time.Second / TickEvery)
	ends = map[string]time.Duration{}

	var key []byte
	for tick := range seconds * ticksPerSecond {
		now := began + time.Duration(tick)*TickEvery
		for i := tick; i < calm; i += seconds * ticksPerSecond {
			key = strconv.AppendInt(append(key[:0], "calm"...), int64(i), 10)
			o.Charge(key, rate, Count{Admitted: 1}, report, now)
		}
		for i := tick % ticksPerSecond; i < len(rates); i += ticksPerSecond {
			key = strconv.AppendInt(key[:0], int64(i), 10)
			c := Count{Admitted: rates[i]}
			if now < ends[string(key)] {
				c = Count{Refused: rates[i], Held: true}
			}
			o.Charge(key, rate, c, report, now)
		}
		o.Tick(round, now, func(key string, v Verdict) {
			verdicts++
			ends[key] = now + v.Lifetime
		})
	}
	return ends, verdicts
}

func TestAmongAMillionAddressesTheBusiestAreLimited(t *testing.T) {
	const seconds, busiest = 6, 10_000
	for _, others := range []int{0, 2 * MaxWatched} {
		rates := make([]int64, others+busiest)
		for i := range rates {
			rates[i] = 7
			if i >= others { // Those that come last find the owner full.
				rates[i] = 100
			}
		}

		o := NewOwner()
		ends, verdicts := crowd(o, rates, seconds)
		held := 0
		for i := others; i < len(rates); i++ {
			if ends[strconv.Itoa(i)] > began+seconds*time.Second {
				held++
			}
		}
		if held < busiest*99/100 || len(ends) > len(rates) {
			t.Errorf("beside %d others, %d of the busiest are held, and %d keys have had verdicts", others, held, len(ends))
		}
		if len(o.watches) > MaxWatched || verdicts > savedVerdicts+seconds*verdictsPerSecond {
			t.Errorf("beside %d others, it watches %d keys and has sent %d verdicts", others, len(o.watches), verdicts)
		}
	}
}

func TestKeysAreFreedThoughOthersUseUpTheVerdicts(t *testing.T) {
	const keys, calming = 10_000, 100
	rate := RateOf(perSecond(10))
	random := rand.New(rand.NewPCG(1, 2))
	o := NewOwner()
	latest := map[string]Verdict{}

	calm := began + 3*time.Second
	for now := began; now < calm+2*time.Second; now += 4 * TickEvery {
		for i := range keys {
			key := strconv.Itoa(i)
			// Demand swings, so that there is always more news than may be sent.
			c := Count{Admitted: 1, Refused: 5 + random.Int64N(60), Held: true}
			if i >= calming || now < calm {
				o.Charge([]byte(key), rate, c, Report{Age: round, Round: round}, now)
			}
		}
		o.Tick(round, now, func(key string, v Verdict) { latest[key] = v })
	}
	for i := range calming {
		if v, judged := latest[strconv.Itoa(i)]; !judged || v.Lifetime > 0 {
			t.Fatalf("2 s after its flood, key %d has the verdict %+v", i, v)
		}
	}
}
