// Package rank finds an app's busiest keys on one worker, with their rates and
// who uses them. It does no I/O, and time is an argument. It has no part in detection.
//
// A [Table] is fed with reports, and with the usage that clients send for the
// keys which they do not report. Under load it takes only a sample: see budget.go.
//
// It tracks up to 512 keys, each with its text, its uses in each half second,
// and its uses by sender. Any other key has to win a place first. It counts in one
// of a few thousand cells, where different keys cancel each other out, so that only
// a busy one builds up a count. Once that exceeds the score of the weakest tracked key,
// it replaces that key. So a flood of rare keys costs a hash each, and changes nothing.
//
// While someone is looking, it also keeps the last seconds of the instances' samples of their
// traffic (loads.go). Bytes, writes, families, nodes and tags all come from those (sums.go).
package rank

import (
	"cmp"
	"hash/maphash"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/top"
)

const (
	maxTracked = 512
	maxText    = 256 << 10 // bytes of tracked keys
	cells      = 4096
	focusCells = 4096
	// Each tick multiplies scores and cells by this, which halves them in about four seconds.
	decay = 0.92
)

// A Sample is some uses of one key.
type Sample struct {
	Key  []byte
	Uses int64
	Step int64 // one use in this many was picked; 1 if Uses is exact

	Usage   bool // from a client's usage, and so spread over the last tick
	Unruled bool
}

// A Table ranks one app's keys. It is safe for concurrent use. It holds little memory until it is fed.
type Table struct {
	seed      maphash.Seed
	step      atomic.Int64
	sampleAll atomic.Int64 // until when

	mu      sync.Mutex
	tracked map[string]*entry
	text    int
	cells   []cell
	victims []*entry // the tracked keys that may be replaced in this tick, the weakest first
	senders senders
	focuses []focus

	sampleAllSince time.Duration
	lossUntil      time.Duration // until when rates lack some uses

	samples int // in this tick
	budget  int // for a tick

	ruled, unruled series
	totals         totals

	// These have locks of their own, which come before mu.
	loads loads
	sums  sums
}

// An entry is a tracked key.
type entry struct {
	key     string
	uses    series
	since   time.Duration // from when its uses count as measured
	score   float64       // its uses, decayed
	step    int64         // the largest among its recent samples
	stepAt  time.Duration
	usedAt  time.Duration // when it last came in a client's usage; 0 if never
	unruled bool
	by      senderCounts
}

// A cell counts for the key that has most often hashed to it lately.
type cell struct {
	fingerprint uint32
	count       float32
}

// NewTable returns an empty Table.
func NewTable() *Table {
	t := &Table{seed: maphash.MakeSeed(), tracked: map[string]*entry{}, budget: tickBudget}
	t.setStep(1)
	return t
}

// Add counts one sender's samples.
func (t *Table) Add(sender Sender, samples []Sample, now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.spend(len(samples))

	for _, s := range samples {
		count := (*series).add
		if s.Usage {
			count = (*series).spread
		}
		uses := float64(s.Uses)
		if s.Unruled {
			count(&t.unruled, uses, now)
		} else {
			count(&t.ruled, uses, now)
		}

		e := t.tracked[string(s.Key)]
		if e == nil {
			if e = t.admit(s.Key, uses, now); e == nil {
				continue
			}
		}
		count(&e.uses, uses, now)
		e.score += uses
		e.unruled = s.Unruled
		e.by.add(sender, uses)
		if s.Step >= e.step || now-e.stepAt > top.MeanSeconds*time.Second {
			e.step, e.stepAt = s.Step, now
		}
		if s.Usage {
			e.usedAt = now
		}
	}
}

// admit returns a new entry for key, if there is room or the key has earned it.
func (t *Table) admit(key []byte, uses float64, now time.Duration) *entry {
	if t.hasRoom(len(key)) {
		return t.track(&entry{key: string(key), since: always})
	}
	// Without a focus, a key that loses is never copied.
	lookedFor := len(t.focuses) > 0 && t.standing(string(key), 1) > 1
	c := t.vote(key, uses, lookedFor)
	if c == nil {
		return nil
	}
	votes := float64(c.count)
	standing := votes
	if lookedFor {
		standing = t.standing(string(key), votes)
	}
	if !t.makeRoom(len(key), standing) {
		return nil
	}
	*c = cell{}

	// A key that wins a place by itself has just become busy. One that is looked for may have been as busy all along.
	e := &entry{key: string(key), score: votes - uses, since: always}
	if lookedFor {
		e.since = now
	}
	return t.track(e)
}

func (t *Table) track(e *entry) *entry {
	t.tracked[e.key] = e
	t.text += len(e.key)
	return e
}

func (t *Table) hasRoom(keyLength int) bool {
	return len(t.tracked) < maxTracked && t.text+keyLength <= maxText
}

// vote counts uses in the key's cell. It returns the cell if the key has been seen there before.
// Keys that are looked for have cells of their own, or a busier key that nobody wants could keep one out for good.
func (t *Table) vote(key []byte, uses float64, lookedFor bool) *cell {
	if t.cells == nil {
		t.cells = make([]cell, cells+focusCells)
	}
	hash := maphash.Bytes(t.seed, key)
	c := &t.cells[hash%cells]
	if lookedFor {
		c = &t.cells[cells+hash%focusCells]
	}
	fingerprint := uint32(hash >> 32)
	if c.fingerprint == fingerprint {
		c.count += float32(uses)
		return c
	}

	c.count -= float32(uses)
	if c.count < 0 {
		*c = cell{fingerprint: fingerprint, count: -c.count}
	}
	return nil
}

// makeRoom evicts keys of a lower standing, until a key of this length fits. It says whether it does.
func (t *Table) makeRoom(keyLength int, standing float64) bool {
	for !t.hasRoom(keyLength) {
		if len(t.victims) == 0 || t.standing(t.victims[0].key, t.victims[0].score) >= standing {
			return false
		}
		t.evict(t.victims[0])
		t.victims = t.victims[1:]
	}
	return true
}

func (t *Table) evict(e *entry) {
	delete(t.tracked, e.key)
	t.text -= len(e.key)
}

// Tick ages the table. It must be called every TickEvery.
func (t *Table) Tick(now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.focuses = slices.DeleteFunc(t.focuses, func(f focus) bool { return now > f.until })
	for i := range t.cells {
		t.cells[i].count *= decay
	}

	newPeriod := t.senders.tick(now)
	for _, e := range t.tracked {
		e.score *= decay
		if newPeriod {
			e.by.nextPeriod()
		}
		if tickOf(now)-e.uses.latest > keptTicks {
			t.evict(e)
		}
	}
	if len(t.tracked) == 0 {
		t.cells = nil
	}

	// The busier half is safe, whatever someone is looking for.
	busiestFirst := slices.SortedFunc(maps.Values(t.tracked), func(a, b *entry) int { return cmp.Compare(b.score, a.score) })
	t.victims = busiestFirst[len(busiestFirst)/2:]
	slices.SortFunc(t.victims, t.weakestFirst)
}
