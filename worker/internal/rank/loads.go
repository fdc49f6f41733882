package rank

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/traffic"
)

const (
	// loadTicks is how many ticks the rates of the sample are means of.
	loadTicks = 10
	// Rates are given once this long has been measured, and are no longer called provisional after the second.
	firstMeasured = time.Second
	wellMeasured  = 2*time.Second - TickEvery/2 // ticks come a little early or late

	// fullSamples is how many apps can be looked at before each gets a smaller sample. A full one takes 5 to 20 MiB.
	fullSamples = 4
	minSample   = 64
	// minQuota is the least that one of very many instances is asked for.
	minQuota = 16
)

// loads keeps the last seconds of the instances' samples, for as long as someone is looking.
type loads struct {
	until atomic.Int64 // a time.Duration

	mu    sync.Mutex
	since time.Duration
	size  int // of each tick's sample
	meter *traffic.Meter
	open  tick
	ticks []*tick // the closed ones, oldest first; they do not change
}

// A tick is the rows that arrived from one call of Tick to the next.
type tick struct {
	from     time.Duration
	rows     []traffic.Row
	sum      traffic.Load
	bySender map[Sender]traffic.Load
	// A message covers the TickEvery before its arrival. This many of the tick's uses were thus made in the tick before.
	earlyUses float64
}

// earlyPart returns how much of the tick belongs to the one before.
func (t *tick) earlyPart() float64 {
	if t.sum.Uses.Sum == 0 {
		return 0
	}
	return t.earlyUses / t.sum.Uses.Sum
}

// Observed says whether someone is looking at the app's traffic.
func (t *Table) Observed(now time.Duration) bool { return now < time.Duration(t.loads.until.Load()) }

// lookAtLoads notes a query for the sample, and returns when the sample began.
func (t *Table) lookAtLoads(now time.Duration) (since time.Duration) {
	l := &t.loads
	l.mu.Lock()
	defer l.mu.Unlock()
	if !t.Observed(now) {
		l.since = now
		l.size = traffic.SampleSize
		// With room to spare, the meter thins only a flood.
		l.meter = traffic.NewMeter(2*traffic.SampleSize, rand.Float64)
		l.open = tick{from: now, bySender: map[Sender]traffic.Load{}}
		l.ticks = nil
	}
	l.until.Store(int64(now + lookLasts))
	return l.since
}

// AddTraffic takes in a part of one sender's sample.
func (t *Table) AddTraffic(sender Sender, rows []traffic.Row, now time.Duration) {
	l := &t.loads
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.meter == nil {
		return
	}
	for _, r := range rows {
		l.meter.Add(r.Key, r.Node, r.Load)
	}

	sum := traffic.Sum(rows)
	intoTick := min(max(0, now-l.open.from), TickEvery)
	l.open.earlyUses += sum.Uses.Sum * (1 - float64(intoTick)/float64(TickEvery))
	l.open.sum = l.open.sum.Plus(sum)
	if sender != 0 {
		l.open.bySender[sender] = l.open.bySender[sender].Plus(sum)
	}
}

// Quota returns how many rows to ask of a sender, or 0 if nobody is looking.
// The sender gets an equal part of the sample, or its part of the traffic if that is more.
func (t *Table) Quota(sender Sender, instances int, now time.Duration) int {
	if !t.Observed(now) {
		return 0
	}
	l := &t.loads
	l.mu.Lock()
	defer l.mu.Unlock()

	part := 1 / float64(max(1, instances))
	for _, recent := range l.ticks[max(0, len(l.ticks)-2):] { // A message may have just missed the last tick.
		own := recent.bySender[sender]
		part = max(part, own.PartOf(&recent.sum))
	}
	return max(minQuota, int(part*float64(l.size)))
}

// TickLoads closes the tick of each table's sample. It must be called every TickEvery.
func TickLoads(tables []*Table, now time.Duration) {
	observed := 0
	for _, t := range tables {
		if t.Observed(now) {
			observed++
		}
	}
	size := max(minSample, traffic.SampleSize*fullSamples/max(fullSamples, observed))
	for _, t := range tables {
		t.closeTick(size, now)
	}
}

func (t *Table) closeTick(size int, now time.Duration) {
	l := &t.loads
	l.mu.Lock()
	if !t.Observed(now) {
		l.meter, l.open, l.ticks = nil, tick{}, nil
		l.mu.Unlock()
		t.sums.forget()
		return
	}
	meter, closed := l.meter, l.open
	rows := meter.Take()
	l.size = size
	l.open = tick{from: now, bySender: map[Sender]traffic.Load{}}
	l.mu.Unlock()

	closed.rows = traffic.Thin(rows, size, rand.Float64) // without the lock, which the event loops take

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.meter == meter {
		kept := l.ticks[max(0, len(l.ticks)-loadTicks):]
		l.ticks = slices.Concat(kept, []*tick{&closed}) // a copy, as a query may be reading the old list
	}
}

// A window is some successive ticks.
type window []*tick

// windowFrom returns the closed ticks that began at start or later.
func (l *loads) windowFrom(start time.Duration) window {
	l.mu.Lock()
	defer l.mu.Unlock()
	first := slices.IndexFunc(l.ticks, func(t *tick) bool { return t.from >= start })
	if first < 0 {
		return nil
	}
	return l.ticks[first:]
}

// length leaves out the last tick, which gives only its early part.
func (w window) length() time.Duration {
	if len(w) == 0 {
		return 0
	}
	return w[len(w)-1].from - w[0].from
}

// rates returns the window's rows, merged, as rates a second.
//
// The first tick gives up its early part, and the last adds its own. Otherwise an instance's
// messages could be one too many or too few, which is a tenth of its traffic.
func (w window) rates() []traffic.Row {
	size := 0
	for _, t := range w {
		size += len(t.rows)
	}
	rows := make([]traffic.Row, 0, size)
	for i, t := range w {
		weight := 1.0
		switch i {
		case 0:
			weight = 1 - t.earlyPart()
		case len(w) - 1:
			weight = t.earlyPart()
		}
		for _, r := range t.rows {
			r.Load = r.Times(weight / w.length().Seconds())
			rows = append(rows, r)
		}
	}
	return traffic.Merge(rows)
}
