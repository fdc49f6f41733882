package ratelimit

import (
	"container/heap"
	"math/rand/v2"
	"time"

	"github.com/hotkey/hotkey/rules"
)

// A fleet is instances and the worker of their keys, on a simulated clock. Messages take 5 to 15 ms, and keep their order.
type fleet struct {
	random    *rand.Rand
	rate      Rate
	round     time.Duration
	now       time.Duration
	events    events
	instances []*member
	owner     *Owner // nil while there is no worker

	admitted, refused []time.Duration // the times of the requests
	verdicts          int
}

type member struct {
	*Local
	owner        *Owner        // the worker that it reports to, and believes
	sent, heard  time.Duration // when its last message each way arrives
	stalledUntil time.Duration // its reports are held up until then
}

type event struct {
	at  time.Duration
	run func()
}

type events []event

func (e events) Len() int           { return len(e) }
func (e events) Less(i, j int) bool { return e[i].at < e[j].at }
func (e events) Swap(i, j int)      { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)        { *e = append(*e, x.(event)) }

func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

const (
	// began is when every simulation starts.
	began = time.Minute
	round = 50 * time.Millisecond
)

func perSecond(n int) rules.Limit { return rules.Limit{Count: n, Per: time.Second} }

func newFleet(seed uint64, limit rules.Limit, instances int, round time.Duration) *fleet {
	f := &fleet{random: rand.New(rand.NewPCG(seed, 1)), rate: RateOf(limit), round: round, now: began, owner: NewOwner()}
	for range instances {
		m := &member{Local: NewLocal(stripes*ways, f.random.Float64), owner: f.owner}
		f.instances = append(f.instances, m)
		f.every(round, func() { f.report(m) })
	}
	f.every(TickEvery, f.tick)
	return f
}

func (f *fleet) at(when time.Duration, run func()) { heap.Push(&f.events, event{at: when, run: run}) }

func (f *fleet) upTo(d time.Duration) time.Duration { return time.Duration(f.random.Int64N(int64(d))) }

// every runs a task at a phase of its own.
func (f *fleet) every(period time.Duration, task func()) {
	var again func()
	again = func() {
		task()
		f.at(f.now+period, again)
	}
	f.at(f.now+f.upTo(period), again)
}

func (f *fleet) run(length time.Duration) {
	end := f.now + length
	for f.events[0].at < end {
		e := heap.Pop(&f.events).(event)
		f.now = e.at
		e.run()
	}
	f.now = end
}

func (f *fleet) arrival(last *time.Duration) time.Duration {
	*last = max(*last+1, f.now+5*time.Millisecond+f.upTo(10*time.Millisecond))
	return *last
}

func (f *fleet) report(m *member) {
	m.Drain(func(key []byte, c Count) {
		text, to, made := string(key), m.owner, f.now-f.round
		m.sent = max(m.sent, m.stalledUntil)
		f.at(f.arrival(&m.sent), func() {
			if to != nil && to == f.owner {
				to.Charge([]byte(text), f.rate, c, Report{Age: f.now - made, Round: f.round}, f.now)
			}
		})
	})
}

func (f *fleet) tick() {
	from := f.owner
	if from == nil || !from.Busy() {
		return
	}
	from.Tick(f.round, f.now, func(key string, v Verdict) {
		f.verdicts++
		for _, m := range f.instances {
			f.at(f.arrival(&m.heard), func() {
				if m.owner == from {
					m.Apply(key, f.rate, v, f.now)
				}
			})
		}
	})
}

// replaceWorker ends the worker now. Each instance finds the next after a pause, and within spread after that.
func (f *fleet) replaceWorker(pause, spread time.Duration) {
	next := NewOwner()
	f.owner = next
	for _, m := range f.instances {
		f.at(f.now+pause+f.upTo(spread), func() { m.owner = next })
	}
}

// A load is the requests for one key.
type load struct {
	perSecond float64
	halfOnOne bool // otherwise they are spread evenly
	regular   bool // otherwise they come at random
}

func (f *fleet) request(halfOnOne bool) {
	m := f.instances[f.random.IntN(len(f.instances))]
	if halfOnOne && f.random.IntN(2) == 0 {
		m = f.instances[0]
	}
	if ok, _ := m.Allow("key", f.rate, 1, f.now); ok {
		f.admitted = append(f.admitted, f.now)
	} else {
		f.refused = append(f.refused, f.now)
	}
}

// play runs the fleet under a load.
func (f *fleet) play(l load, length time.Duration) {
	for end := f.now + length; f.now < end; {
		gap := 1 / l.perSecond
		if !l.regular {
			gap *= f.random.ExpFloat64()
		}
		f.run(min(end-f.now, time.Duration(gap*float64(time.Second))))
		if f.now < end {
			f.request(l.halfOnOne)
		}
	}
}

// between counts the times from one up to another.
func between(times []time.Duration, from, to time.Duration) (n int) {
	for _, t := range times {
		if from <= t && t < to {
			n++
		}
	}
	return n
}

// worstWindows returns the least and the most that were admitted in any window from this time on, as parts of the limit.
func (f *fleet) worstWindows(from, window time.Duration) (least, most float64) {
	least = float64(len(f.admitted))
	for ; from+window <= f.now; from += 100 * time.Millisecond {
		part := float64(between(f.admitted, from, from+window)) / (f.rate.perSecond() * window.Seconds())
		least, most = min(least, part), max(most, part)
	}
	return least, most
}
