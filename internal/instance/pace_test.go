package instance

import (
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/rules"
)

const ms = time.Millisecond

// A pacedInstance has a reporter on a fake clock, whose workers ask for a pace. None is
// connected, so a use counts as dropped at the moment that it is reported.
type pacedInstance struct {
	*Instance
	pace *atomic.Pointer[link.Pace]
}

func startPaced(t *testing.T, in *Instance, pace link.Pace) pacedInstance {
	p := pacedInstance{Instance: in, pace: new(atomic.Pointer[link.Pace])}
	p.pace.Store(&pace)
	r := newReporter(in, func() *link.Routes { return new(link.Routes) })
	r.pace = func(*link.Routes) link.Pace { return *p.pace.Load() }
	go r.run()
	time.Sleep(time.Second + ms) // Its rounds have begun, and one has just ended.
	t.Cleanup(in.stop)
	return p
}

func (p pacedInstance) reported() int64 {
	synctest.Wait()
	return p.counts.droppedUses.Value()
}

// waitOf uses a key n times, and returns how long it takes until those uses are reported.
func (p pacedInstance) waitOf(key string, n int64) time.Duration {
	want := p.reported() + n
	start := time.Now()
	for range n {
		p.Use(key, 1, RedisKey)
	}
	for p.reported() < want {
		time.Sleep(ms)
	}
	return time.Since(start)
}

// longestWait returns the longest wait of a lone use, made just after a report.
func (p pacedInstance) longestWait() (longest time.Duration) {
	for range 20 {
		longest = max(longest, p.waitOf("k", 1))
	}
	return longest
}

func TestRoundsFollowTheWorkersButNeverExceedATenthOfTheInterval(t *testing.T) {
	tests := []struct{ asked, interval, want time.Duration }{
		{0, time.Minute, 50 * ms}, // an older worker
		{3 * ms, time.Minute, 50 * ms},
		{99 * ms, time.Minute, 50 * ms},
		{250 * ms, time.Minute, 200 * ms},
		{time.Hour, time.Minute, 500 * ms},
		{time.Hour, time.Second, 100 * ms},
		{time.Hour, 2 * time.Second, 200 * ms},
		{time.Hour, 3 * time.Second, 300 * ms},
	}
	for _, test := range tests {
		synctest.Test(t, func(t *testing.T) {
			in := bare(t, test.interval, 200, time.Minute)
			p := startPaced(t, in, link.Pace{ReportEvery: test.asked, Instances: 2000})
			if got := p.longestWait(); got != test.want {
				t.Errorf("asked for %v, interval %v: a use waits up to %v, want %v", test.asked, test.interval, got, test.want)
			}
		})
	}
}

func TestAChangingPaceNeverLengthensTheRoundUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := startPaced(t, bare(t, time.Minute, 200, time.Minute), link.Pace{})
		random := rand.New(rand.NewPCG(1, 2))
		asked := 50 * ms
		for range 200 {
			next := max(50*ms, time.Duration(random.IntN(6))*100*ms)
			change := time.AfterFunc(time.Duration(random.Int64N(int64(asked))), func() { p.pace.Store(&link.Pace{ReportEvery: next}) })
			if got := p.waitOf("k", 1); got > asked {
				t.Fatalf("from %v to %v: a use waits %v", asked, next, got)
			}
			if changed := !change.Stop(); changed {
				asked = next
			}
			p.waitOf("k", 1) // so that a round at that pace has just begun
		}
	})
}

func TestANewRuleShortensTheRoundUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := startPaced(t, bare(t, time.Minute, 200, time.Minute), link.Pace{ReportEvery: time.Hour})
		p.hot.setRules(rules.NewSet([]rules.Rule{
			{Key: "slow", Interval: time.Minute, Threshold: 200, Duration: time.Minute},
			{Key: "k", Interval: time.Second, Threshold: 200, Duration: time.Minute},
		}))
		if got := p.longestWait(); got != 100*ms {
			t.Errorf("a use waits up to %v", got)
		}
	})
}

func TestABusyInstanceDoesNotWaitForTheRound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := startPaced(t, bare(t, time.Minute, 200, time.Minute), link.Pace{ReportEvery: time.Hour})
		for i := range link.Bulk / 1000 {
			p.Use(fmt.Sprintf("%01000d", i), 1, RedisKey)
		}
		time.Sleep(tickEvery)
		if p.reported() > 0 {
			t.Error("less than a bulk was reported")
		}
		p.Use(fmt.Sprintf("%01000d", -1), 1, RedisKey)
		time.Sleep(tickEvery)
		if p.reported() == 0 {
			t.Error("a bulk still waits")
		}
	})
}

func TestTheUsesThatCauseAnEarlyReport(t *testing.T) {
	tests := []struct{ threshold, instances, want int64 }{
		{10_000, 20, 63},
		{200, 20, 2},
		{200, 2000, 2},
		{200, 1, 25},
		{200, 0, 200}, // an older worker
		{1, 2000, 1},
	}
	for _, test := range tests {
		synctest.Test(t, func(t *testing.T) {
			in := bare(t, 2*time.Second, int(test.threshold), time.Minute)
			p := startPaced(t, in, link.Pace{ReportEvery: time.Second, Instances: test.instances})
			uses := int64(0)
			for p.reported() == 0 && uses <= test.threshold {
				p.Use("k", 1, RedisKey)
				uses++
			}
			if uses != test.want {
				t.Errorf("threshold %d, %d instances: reported after %d uses, want %d", test.threshold, test.instances, uses, test.want)
			}
		})
	}
}

func TestAnExplicitReportEveryIsNotPaced(t *testing.T) {
	for _, every := range []time.Duration{10 * ms, 50 * ms, time.Second} {
		synctest.Test(t, func(t *testing.T) {
			in := bare(t, 2*time.Second, 200, time.Minute)
			in.config.ReportEvery = every
			p := startPaced(t, in, link.Pace{ReportEvery: 200 * ms, Instances: 2000})
			if got := p.longestWait(); got != every {
				t.Errorf("ReportEvery %v: a use waits up to %v", every, got)
			}
			if got := p.waitOf("k", 199); got != every {
				t.Errorf("ReportEvery %v: a key below its threshold waits %v", every, got)
			}
			if got := p.waitOf("k", 200); got != 0 {
				t.Errorf("ReportEvery %v: a key at its threshold waits %v", every, got)
			}
		})
	}
}

func TestWrongGuessesAtMostDoubleTheReports(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := startPaced(t, bare(t, 2*time.Second, 200, time.Minute), link.Pace{ReportEvery: time.Second, Instances: 20})
		const rounds = 50
		reports := 0
		for i := range rounds * 200 {
			before := p.reported()
			p.Use(fmt.Sprint("session", i), 2, RedisKey)
			time.Sleep(ms)
			if p.reported() > before {
				reports++
			}
		}
		if reports <= rounds || reports > 2*rounds+maxSavedReports {
			t.Errorf("%d reports in %d rounds", reports, rounds)
		}

		time.Sleep(time.Second)
		if got := p.waitOf("spike", 2); got != 0 {
			t.Errorf("after a quiet second, a spike waits %v", got)
		}
	})
}

func TestALargeFleetSpacesItsEarlyReports(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := startPaced(t, bare(t, time.Minute, 200, time.Minute), link.Pace{ReportEvery: time.Hour, Instances: 2000})
		if first, second := p.waitOf("k", 2), p.waitOf("k", 2); first != 0 || second != 250*ms {
			t.Errorf("the reports wait %v and %v", first, second)
		}
	})
}

func TestAFleetReportsASpikeWithinMilliseconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const instances, threshold, useEvery = 20, 200, 200 * time.Microsecond
		var fleet []pacedInstance
		for range instances {
			fleet = append(fleet, startPaced(t, bare(t, 2*time.Second, threshold, time.Minute), link.Pace{Instances: instances}))
		}
		reported := func() (n int64) {
			for _, p := range fleet {
				n += p.reported()
			}
			return n
		}

		random := rand.New(rand.NewPCG(1, 2))
		for spike := range 10 {
			time.Sleep(time.Second + 7*ms)
			uses := 0
			for before := reported(); reported()-before < threshold; uses++ {
				fleet[random.IntN(instances)].Use(fmt.Sprint(spike), 1, RedisKey)
				time.Sleep(useEvery)
			}
			if late := time.Duration(uses-threshold) * useEvery; late > 6*ms {
				t.Errorf("spike %d reached the workers %v after its deciding use", spike, late)
			}
		}
	})
}

func TestARiderIsNeverLateAndNeverARoundEarly(t *testing.T) {
	for _, round := range []int{1, 2, 4, 6, 8, 10} {
		for _, every := range []time.Duration{usageEvery, link.PingEvery, hitsEvery} {
			r := rider{every: every}
			last := 0
			for tick := round; tick < 1000; tick += round {
				waited := time.Duration(tick-last) * tickEvery
				nextRoundIsLate := waited+time.Duration(round)*tickEvery > every
				if rides := r.rides(tick, round); rides != nextRoundIsLate || waited > every {
					t.Fatalf("every %v, rounds of %d: rides is %v after %v", every, round, rides, waited)
				}
				if nextRoundIsLate {
					last = tick
				}
			}
		}
	}
}
