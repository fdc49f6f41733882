package rank

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/sample"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

// beat is how often the simulated clients report.
const beat = 50 * time.Millisecond

// A rig feeds a Table as a worker's loop does, on a simulated clock.
type rig struct {
	*Table
	now     time.Duration
	sampler sample.Sampler
	random  *rand.Rand
}

func newRig() *rig {
	return &rig{Table: NewTable(), now: time.Hour, random: rand.New(rand.NewPCG(1, 2))}
}

// run calls traffic once a beat.
func (r *rig) run(length time.Duration, traffic func()) {
	for range length / beat {
		r.now += beat
		if r.now%TickEvery == 0 {
			r.Tick(r.now)
			ShareBudget([]*Table{r.Table})
			TickLoads([]*Table{r.Table}, r.now)
		}
		traffic()
	}
}

func (r *rig) report(sender Sender, key string, count int64) {
	r.sampler.SetStep(r.Step())
	if !r.sampler.Skips(count) {
		uses, step := r.sampler.Pick(count)
		r.Add(sender, []Sample{{Key: []byte(key), Uses: uses, Step: step}}, r.now)
	}
}

// steady reports one beat of a key's rate.
func (r *rig) steady(key string, rate int64) { r.report(0, key, rate*int64(beat)/int64(time.Second)) }

// others reports one beat of keys that hardly ever come twice.
func (r *rig) others(rate int) {
	for range rate * int(beat) / int(time.Second) {
		r.report(0, fmt.Sprint("other", r.random.IntN(1e6)), 1)
	}
}

// ask returns the list as an operator would see it.
func (r *rig) ask(q top.Query) top.List {
	return top.Join(q, []*proto.Ranking{r.Rank(q.Proto(), r.now)}, nil)
}

func (r *rig) top(limit int) []top.Key { return r.ask(top.Query{Limit: limit}).Keys }

func expectRate(t *testing.T, k top.Key, key string, rate float64) {
	t.Helper()
	if k.Key != key || math.Abs(k.UsesPerSecond-rate) > rate/10 || k.Estimated {
		t.Errorf("got %+v, want %s at %v", k, key, rate)
	}
}

func TestSteadyKeysAmongOthers(t *testing.T) {
	r := newRig()
	r.run(3*time.Second, func() { r.others(20_000) }) // they find the table full
	rates := []int64{20_000, 2000, 600, 500}
	traffic := func() {
		r.others(20_000)
		for _, rate := range rates {
			r.steady(fmt.Sprint("k", rate), rate)
		}
	}
	r.run(3*time.Second, traffic)
	for range 25 {
		r.run(650*time.Millisecond, traffic)
		for i, k := range r.top(4) {
			expectRate(t, k, fmt.Sprint("k", rates[i]), float64(rates[i]))
		}
	}
	if total := r.Rate(r.now); math.Abs(total-43_100) > 500 {
		t.Errorf("the total is %v", total)
	}
}

func TestASpikeLeadsWithinTwoSecondsAndLeavesAgain(t *testing.T) {
	for phase := range 10 {
		r := newRig()
		usual := func() {
			r.steady("leader", 5000)
			r.steady("spike", 100)
		}
		r.run(20*time.Second+time.Duration(phase)*beat, usual)
		r.run(2100*time.Millisecond, func() {
			usual()
			r.steady("spike", 5900)
		})
		expectRate(t, r.top(1)[0], "spike", 6000)

		r.run(10*time.Second, func() { r.steady("spike", 6000) })
		r.run(5100*time.Millisecond, usual)
		expectRate(t, r.top(2)[1], "spike", 100)
	}
}

func TestBurstsAreAveraged(t *testing.T) {
	for _, period := range []time.Duration{time.Second, 2 * time.Second} {
		r := newRig()
		bursts := func() {
			if r.now%period == 0 {
				r.report(0, "k", int64(1000*period.Seconds()))
			}
		}
		r.run(15*time.Second, bursts)
		for range 10 {
			r.run(350*time.Millisecond, bursts)
			expectRate(t, r.top(1)[0], "k", 1000)
		}
	}
}

func TestUsageThatArrivesUnevenlyGivesEvenSeconds(t *testing.T) {
	r := newRig()
	r.run(20*time.Second, func() {
		if r.now%TickEvery == 0 { // at the very edge of a tick, on either side
			jitter := time.Duration(r.random.IntN(10)-5) * time.Millisecond
			r.Add(0, []Sample{{Key: []byte("k"), Uses: 500, Step: 1, Usage: true}}, r.now+jitter)
		}
	})
	k := r.top(1)[0]
	for _, uses := range k.Trend[5:] {
		if math.Abs(uses-1000) > 20 || !k.Hot {
			t.Fatalf("got %v", k)
		}
	}
}

func TestAFloodIsSampledWithinTheBudget(t *testing.T) {
	r := newRig()
	most := 0
	r.run(5*time.Second, func() {
		r.others(500_000)
		r.steady("large", 50_000)
		for range 5 {
			r.report(0, "small", 1)
		}
		most = max(most, r.samples)
	})
	if most > 3*tickBudget || r.Step() < 4 || r.Step() > 8 {
		t.Errorf("a tick took %d samples, and the step is %d", most, r.Step())
	}
	keys := r.top(2)
	expectRate(t, keys[0], "large", 50_000)
	if keys[1].Key != "small" || !keys[1].Estimated {
		t.Errorf("a key with few samples is shown as %v", keys[1])
	}

	r.run(3*time.Second, func() { r.steady("large", 1000) })
	if r.Step() != 1 {
		t.Errorf("after the flood, the step is %d", r.Step())
	}
}

func TestAFloodingAppLeavesAQuietOneExact(t *testing.T) {
	flooding, quiet := NewTable(), NewTable()
	flooding.samples, quiet.samples = 10*tickBudget, tickBudget/4
	ShareBudget([]*Table{flooding, quiet})
	if flooding.Step() != 14 || quiet.Step() != 1 {
		t.Errorf("the steps are %d and %d", flooding.Step(), quiet.Step())
	}
}

func TestAPrefixFindsKeysThatAreTooSmallForTheTable(t *testing.T) {
	r := newRig()
	traffic := func() {
		for i := range 2 * maxTracked {
			r.steady(fmt.Sprint("sku", i), 100)
		}
		r.steady("user1", 20)
	}
	q := top.Query{Prefix: "user", Limit: 10}
	r.run(10*time.Second, traffic)
	if list := r.ask(q); len(list.Keys) > 0 || !list.WarmingUp {
		t.Fatalf("at first it has %v", list)
	}
	r.run(warmUp, traffic)
	list := r.ask(q)
	if len(list.Keys) != 1 || list.WarmingUp {
		t.Fatalf("then it has %v", list)
	}
	expectRate(t, list.Keys[0], "user1", 20)
}

func TestSendersAreToldApartAndTheirNumbersUsedAgain(t *testing.T) {
	r := newRig()
	web, scraper := r.AddSender("web"), r.AddSender("scraper")
	r.run(10*time.Second, func() {
		r.report(web, "k", 5)
		r.report(scraper, "k", 45)
	})
	k := r.top(1)[0]
	var senders []string
	for _, s := range k.Senders {
		senders = append(senders, fmt.Sprintf("%s %.0f", s.Name, s.UsesPerSecond))
	}
	if got := strings.Join(senders, ", "); got != "scraper 900, web 100" || k.Instances != 2 {
		t.Errorf("%d instances: %s", k.Instances, got)
	}

	r.RemoveSender(scraper)
	if r.AddSender("early") == scraper {
		t.Error("a newcomer was given the uses of a sender that has left")
	}
	r.run(2*senderPeriod+time.Second, func() { r.report(web, "k", 5) })
	if r.AddSender("later") != scraper || r.top(1)[0].Instances != 1 {
		t.Errorf("the sender is not forgotten: %v", r.top(1))
	}
}

func TestMemoryIsBoundedAndGivenBack(t *testing.T) {
	r := newRig()
	for range 2 * maxSenders {
		r.AddSender("s")
	}
	r.run(5*time.Second, func() {
		for range 100 {
			r.report(0, fmt.Sprintf("%04000d", r.random.IntN(500)), 1)
		}
		r.others(5000)
		if len(r.tracked) > maxTracked || r.text > maxText || len(r.senders.names) > maxSenders {
			t.Fatalf("%d keys in %d bytes, and %d senders", len(r.tracked), r.text, len(r.senders.names))
		}
	})
	r.run(time.Minute, func() {})
	if len(r.tracked) > 0 || r.text > 0 || r.cells != nil {
		t.Errorf("an idle table has %d keys in %d bytes", len(r.tracked), r.text)
	}
}
