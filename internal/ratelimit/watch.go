package ratelimit

import (
	"math"
	"time"
)

const (
	// repayTime is the time in which a verdict aims to bring the balance to zero.
	repayTime = time.Second
	// slowestFlow is the requests a second that a verdict admits at least, while it does not block. That is about
	// one request before the next verdict can arrive, so a low limit acts as a plain bucket does, and not by chance.
	slowestFlow = 10

	// A chance lasts long enough for the instances to give up on a frozen worker, and to hear from the next.
	chanceLifetime = 9 * time.Second
	renewAfter     = 2 * time.Second
	// A verdict is replaced once it is off by this factor, or its block by this time, but not sooner than changeGap.
	changeFactor = 1.15
	changeTime   = 50 * time.Millisecond
	changeGap    = 100 * time.Millisecond

	// Demand is a mean of about this long. It follows a rise within a few rounds.
	demandTime = 400 * time.Millisecond
	// shownTime is that of the rates that people are shown.
	shownTime = 3 * time.Second
	// calmTime is how long a key is still watched after its last refusal.
	calmTime = 10 * time.Second
)

// A mean is a rate in which older requests count less and less. It is right from its first moment on.
type mean struct{ requests, seconds float64 }

func (m *mean) add(requests int64, elapsed time.Duration, decay float64) {
	m.requests = m.requests*decay + float64(requests)
	m.seconds = m.seconds*decay + elapsed.Seconds()
}

func (m *mean) rate() float64 { return m.requests / m.seconds }

// A step is what one tick means for every mean.
type step struct {
	now                 time.Duration
	fast, demand, shown float64 // the decays
}

func newStep(now, elapsed, round time.Duration) step {
	decay := func(over time.Duration) float64 { return math.Exp(-float64(elapsed) / float64(over)) }
	return step{now: now, fast: decay(2 * round), demand: decay(max(demandTime, 2*round)), shown: decay(shownTime)}
}

// A watch is a key that is over its limit, or has been within calmTime.
type watch struct {
	key  string
	rate Rate
	bucket

	// holding is true from when the bucket is overdrawn until the key asks for no more than it may have.
	holding   bool
	quietTill time.Duration // no verdict is sent before this
	lastOver  time.Duration

	arrived           Count // since measured
	measured          time.Duration
	fast, slow        mean // of all requests
	admitted, refused mean

	sent   Verdict
	sentAt time.Duration
	resend bool // some instance lacks the verdict, or has another
}

func newWatch(key string, rate Rate, b bucket, round, now time.Duration) *watch {
	// The first report's requests were made before now, over half a round on average.
	return &watch{key: key, rate: rate, bucket: b, lastOver: now, measured: now - round/2, sentAt: now - calmTime}
}

// charge takes one instance's count.
func (w *watch) charge(c Count, age, round, now time.Duration) {
	w.arrived.Admitted += c.Admitted
	w.arrived.Refused += c.Refused
	if c.Refused > 0 {
		w.lastOver = now
	}

	// A report that left before the last verdict arrived, or before it ended, says nothing of that verdict.
	made := now - age
	settled := 2*round + changeGap
	switch sentEnd := w.sentAt + w.sent.Lifetime; {
	case c.Held && made > sentEnd+settled && !w.resend:
		// The key has used up its burst with another worker. That one's verdict stays until all the demand is known here.
		w.prompt = max(w.prompt, now+w.rate.capacity-w.rate.each)
		w.holding, w.resend = true, true
		w.quietTill = now + settled
	case !c.Held && made > w.sentAt+settled && now < sentEnd:
		w.resend = true
	}

	if w.holding { // There is no doubt left that the key is over its limit, so delays no longer matter.
		w.bucket.charge(w.rate, c.Admitted, 0, repayTime, now)
	} else {
		w.bucket.charge(w.rate, c.Admitted, age, round+promptDelay, now)
	}
}

func (w *watch) measure(s step) {
	elapsed := s.now - w.measured
	requests := w.arrived.Admitted + w.arrived.Refused
	w.fast.add(requests, elapsed, s.fast)
	w.slow.add(requests, elapsed, s.demand)
	w.admitted.add(w.arrived.Admitted, elapsed, s.shown)
	w.refused.add(w.arrived.Refused, elapsed, s.shown)
	w.arrived = Count{}
	w.measured = s.now
}

// demand returns the requests a second. The fast mean is too noisy to be believed unless it is well above the slow one.
func (w *watch) demand() float64 {
	const doubt = 0.7
	return max(w.slow.rate(), doubt*w.fast.rate())
}

// judge returns the verdict that should be in force. The zero Verdict admits everything.
func (w *watch) judge(now time.Duration) Verdict {
	balance := w.balance(w.rate, now)
	if balance >= 0 && !w.holding {
		return Verdict{}
	}

	// A block repays the debt up to where a chance can take over at half the limit.
	var v Verdict
	limit := w.rate.perSecond()
	if lowest := 1 - limit*repayTime.Seconds()/2; balance < lowest {
		v.Block = time.Duration((lowest - balance) * float64(w.rate.each))
		balance = lowest
	}
	flow := max(slowestFlow, limit+(balance-1)/repayTime.Seconds())
	v.Chance = float32(min(1, flow/w.demand()))

	v.Lifetime = v.Block
	if v.Chance < 1 {
		v.Lifetime += chanceLifetime
	}
	w.holding = v.Lifetime > 0
	if !w.holding {
		return Verdict{}
	}
	w.lastOver = now
	return v
}

// isNews says whether v is worth sending.
func (w *watch) isNews(v Verdict, now time.Duration) bool {
	age := now - w.sentAt
	sentInForce := age < w.sent.Lifetime
	switch {
	case w.resend:
		return true
	case !sentInForce || v.Lifetime == 0:
		return v.Lifetime > 0 || (sentInForce && w.sent.Chance < 1)
	case age < changeGap:
		return false
	}

	blockMoved := (v.Block - max(0, w.sent.Block-age)).Abs() > changeTime
	ratio := float64(v.Chance / w.sent.Chance)
	chanceMoved := ratio > changeFactor || ratio < 1/changeFactor
	endsSoon := v.Lifetime-(w.sent.Lifetime-age) > renewAfter
	return blockMoved || chanceMoved || endsSoon
}

// urgencyOf ranks news.
func (w *watch) urgencyOf(v Verdict, now time.Duration) float64 {
	age := now - w.sentAt
	relieves := v.Lifetime == 0 || (v.Block == 0 && v.Chance > 2*w.sent.Chance)
	if relieves && age < w.sent.Lifetime {
		return math.Inf(1)
	}
	return (1 + w.demand()) * age.Seconds()
}
