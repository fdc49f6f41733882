package ratelimit

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/hotkey/hotkey/proto"
)

const (
	// LocalSlots is how many keys an instance has buckets and verdicts for. They take 7 MiB.
	LocalSlots = 1 << 17
	stripes    = 16
	// Between two rounds, a Local counts at most 131,072 keys, with 4 MiB of text. A busy key is among the first.
	maxCounted     = 1 << 17 / stripes
	maxCountedText = 4 << 20 / stripes

	// chanceRetry is the wait that is advised to a request that has lost its draw.
	chanceRetry = time.Second
)

// A Local decides on one instance's requests. It is safe for concurrent use. Its times must not be negative.
type Local struct {
	seed    maphash.Seed
	random  func() float64
	stripes [stripes]stripe
	spare   countList // an empty list, which Drain swaps for each stripe's list in turn
}

type stripe struct {
	mu   sync.Mutex
	keys table[localKey]
	countList
	totals Totals
	_      [16]byte // stripes do not share a cache line
}

// A localKey is what an instance knows of a key.
type localKey struct {
	full       time.Duration // when its own bucket will be full
	blockEnd   time.Duration
	verdictEnd time.Duration
	chance     float32
	counted    uint32 // its place in the stripe's countList, if that has it
}

type countList struct {
	counts []keyCount
	text   []byte // their keys, one after another
}

type keyCount struct {
	Count
	id         uint64
	start, end uint32 // of the key in text
}

// Totals counts requests by what became of them.
type Totals struct {
	Admitted, Refused uint64
	Shadowed          uint64 // let through only because their limit is a shadow
	Unreported        uint64 // of all those, the ones that found no room in their round
}

// NewLocal returns a Local with room for about this many keys. random returns numbers from 0 up to 1.
func NewLocal(slots int, random func() float64) *Local {
	l := &Local{seed: maphash.MakeSeed(), random: random}
	for i := range l.stripes {
		l.stripes[i].keys = newTable[localKey](slots / stripes)
	}
	return l
}

func (l *Local) locate(key string, rate Rate) (*stripe, uint64) {
	id := rate.idOf(maphash.String(l.seed, key))
	return &l.stripes[(id>>32)%stripes], id
}

// Allow decides on n requests at once, and counts them. n is positive. Under a shadow limit, it always admits them.
func (l *Local) Allow(key string, rate Rate, n int64, now time.Duration) (ok bool, retryAfter time.Duration) {
	s, id := l.locate(key, rate)
	s.mu.Lock()
	k, c := s.keys.slot(id, now)
	retryAfter = k.decide(rate, n, now, l.random)
	count := Count{Held: now < k.verdictEnd}
	// A key at its limit is admitted now and then, so it counts as over until its bucket is full again.
	c.over = retryAfter > 0 || count.Held || (c.over && now < c.until)
	c.until = max(k.full, k.verdictEnd)

	switch {
	case retryAfter == 0:
		count.Admitted = n
		s.totals.Admitted += uint64(n)
	case rate.shadow:
		count.Refused = n
		s.totals.Shadowed += uint64(n)
		retryAfter = 0
	default:
		count.Refused = n
		s.totals.Refused += uint64(n)
	}
	// What exceeds the burst can never be admitted. As demand, it would keep the key's other requests refused for ever.
	if rate.cost(n) <= rate.capacity {
		s.count(key, id, k, count)
	}
	s.mu.Unlock()
	return retryAfter == 0, retryAfter
}

// decide returns zero if it admits the requests, and otherwise how long to wait.
func (k *localKey) decide(rate Rate, n int64, now time.Duration, random func() float64) time.Duration {
	full := max(k.full, now) + rate.cost(n)
	lacking := full - now - rate.capacity
	switch {
	case now < k.blockEnd:
		return max(k.blockEnd-now, lacking)
	case now < k.verdictEnd && random() >= float64(k.chance):
		return max(chanceRetry, lacking)
	case lacking > 0:
		return lacking
	}
	k.full = full
	return 0
}

func (s *stripe) count(key string, id uint64, k *localKey, count Count) {
	if int(k.counted) < len(s.counts) && s.counts[k.counted].id == id {
		sum := &s.counts[k.counted]
		sum.Admitted += count.Admitted
		sum.Refused += count.Refused
		sum.Held = count.Held
		return
	}

	start := len(s.text)
	if len(s.counts) == maxCounted || start+len(key) > maxCountedText || len(key) > proto.MaxKey {
		s.totals.Unreported += uint64(count.Admitted + count.Refused)
		return
	}
	k.counted = uint32(len(s.counts))
	s.text = append(s.text, key...)
	s.counts = append(s.counts, keyCount{Count: count, id: id, start: uint32(start), end: uint32(len(s.text))})
}

// Apply replaces a key's verdict, unless v is for another rate.
func (l *Local) Apply(key string, rate Rate, v Verdict, now time.Duration) {
	if v.Tag != rate.Tag() {
		return
	}
	s, id := l.locate(key, rate)
	s.mu.Lock()
	defer s.mu.Unlock()
	k, c := s.keys.slot(id, now)
	k.blockEnd = now + v.Block
	k.verdictEnd = now + v.Lifetime
	k.chance = v.Chance
	*c = claim{until: max(k.full, k.verdictEnd), over: true}
}

// Drain passes visit the counts since the last call, with no lock held. A key is valid during the call. Only one call may be under way.
func (l *Local) Drain(visit func(key []byte, c Count)) {
	for i := range l.stripes {
		s := &l.stripes[i]
		s.mu.Lock()
		taken := s.countList
		s.countList = l.spare
		s.mu.Unlock()

		for _, c := range taken.counts {
			visit(taken.text[c.start:c.end], c.Count)
		}
		l.spare = countList{counts: taken.counts[:0], text: taken.text[:0]}
	}
}

// Totals returns the counts since NewLocal.
func (l *Local) Totals() (sum Totals) {
	for i := range l.stripes {
		s := &l.stripes[i]
		s.mu.Lock()
		sum.Admitted += s.totals.Admitted
		sum.Refused += s.totals.Refused
		sum.Shadowed += s.totals.Shadowed
		sum.Unreported += s.totals.Unreported
		s.mu.Unlock()
	}
	return sum
}
