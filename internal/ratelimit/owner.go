package ratelimit

import (
	"cmp"
	"hash/maphash"
	"slices"
	"time"
)

const (
	// TickEvery is how often Owner.Tick must be called while the owner is Busy.
	TickEvery = 25 * time.Millisecond

	// ownerSlots is how many keys a worker has buckets for, in each app with limits. They take 7 MiB.
	ownerSlots = 1 << 17
	// MaxWatched is how many of an app's keys a worker can hold to their limits at once. They may have maxWatchedText bytes.
	MaxWatched     = 1 << 14
	maxWatchedText = 4 << 20

	// An owner sends verdictsPerSecond on average, and may save up a quarter of a second's.
	// A verdict counts once more for each verdictText bytes of its key.
	verdictsPerSecond = 10_000
	savedVerdicts     = verdictsPerSecond / 4
	verdictText       = 64

	// A key that finds no room is compared with this many watched keys, once its demand has been measured for contenderTime.
	rivals        = 8
	contenderTime = 250 * time.Millisecond
)

// An Owner keeps the buckets of one app's keys on one worker. It is not safe for concurrent use.
type Owner struct {
	seed    maphash.Seed
	keys    table[ownedKey]
	watches []*watch
	byKey   map[string]*watch
	text    int
	rival   int // the place in watches of the last rival

	ticked    time.Duration
	allowance float64 // of verdicts
	news      []news  // a buffer for Tick
}

// An ownedKey is a key that is not watched.
type ownedKey struct {
	bucket
	// These measure the demand of a key that is over its limit, and has found no room among the watched.
	overSince time.Duration
	requests  int64
}

type news struct {
	watch   *watch
	verdict Verdict
	urgency float64
}

// A Report is what one instance's counts have in common.
type Report struct {
	// Age is how long ago the first of its requests may have been made.
	Age time.Duration
	// Round is how often instances report now.
	Round time.Duration
}

// NewOwner returns an Owner whose buckets are all full.
func NewOwner() *Owner {
	return &Owner{seed: maphash.MakeSeed(), keys: newTable[ownedKey](ownerSlots), byKey: map[string]*watch{}}
}

// Busy says whether any key is watched.
func (o *Owner) Busy() bool { return len(o.watches) > 0 }

// Charge takes one instance's count of a key.
func (o *Owner) Charge(key []byte, rate Rate, c Count, r Report, now time.Duration) {
	if r.Age > MaxAge {
		return
	}
	if w := o.byKey[string(key)]; w != nil {
		if w.rate != rate { // The instances have dropped the old limit's verdict too.
			*w = *newWatch(w.key, rate, fullBucket(now), r.Round, now)
		}
		w.charge(c, r.Age, r.Round, now)
		return
	}

	k, claim := o.keys.slot(rate.idOf(maphash.Bytes(o.seed, key)), now)
	if claim.until == 0 {
		k.bucket = fullBucket(now)
	}
	before := k.bucket
	k.charge(rate, c.Admitted, r.Age, r.Round+promptDelay, now)
	claim.until = k.full() + MaxAge // A patient bucket is saving up until then.

	claim.over = k.balance(rate, now) < 0 || c.Refused > 0 || c.Held
	if !claim.over || !o.makeRoom(len(key), k, c, now) {
		return
	}
	w := newWatch(string(key), rate, before, r.Round, now)
	w.charge(c, r.Age, r.Round, now)
	o.watches = append(o.watches, w)
	o.byKey[w.key] = w
	o.text += len(key)
}

// makeRoom says whether there is room to watch a key. If need be, it stops watching one that has under half the demand.
func (o *Owner) makeRoom(keyLength int, k *ownedKey, c Count, now time.Duration) bool {
	hasRoom := func() bool { return len(o.watches) < MaxWatched && o.text+keyLength <= maxWatchedText }
	if hasRoom() {
		return true
	}

	waited := now - k.overSince
	if waited > calmTime {
		k.overSince, k.requests = now, 0
		return false
	}
	k.requests += c.Admitted + c.Refused
	if waited < contenderTime {
		return false
	}

	demand := float64(k.requests) / waited.Seconds()
	for tried := 0; tried < rivals && !hasRoom(); tried++ {
		o.rival = (o.rival + 1) % len(o.watches)
		// A key's mean is of no use before its first tick, and the comparison with that NaN is false.
		if 2*o.watches[o.rival].slow.rate() < demand {
			o.forget(o.rival, now)
		}
	}
	return hasRoom()
}

// forget stops watching a key, but keeps its bucket. Its verdict runs out by itself.
func (o *Owner) forget(place int, now time.Duration) {
	w := o.watches[place]
	k, c := o.keys.slot(w.rate.idOf(maphash.String(o.seed, w.key)), now)
	*k = ownedKey{bucket: w.bucket}
	*c = claim{until: k.full() + MaxAge}

	last := len(o.watches) - 1
	o.watches[place] = o.watches[last]
	o.watches[last] = nil
	o.watches = o.watches[:last]
	delete(o.byKey, w.key)
	o.text -= len(w.key)
}

// Tick passes send the verdicts that the instances must be told. If they are too many, it picks those that
// stop needless refusals, and then those of the keys that have had the most requests since their last verdict.
func (o *Owner) Tick(round, now time.Duration, send func(key string, v Verdict)) {
	elapsed := now - o.ticked
	o.ticked = now
	o.allowance = min(savedVerdicts, o.allowance+verdictsPerSecond*elapsed.Seconds())
	s := newStep(now, elapsed, round)

	for place, w := range slices.Backward(o.watches) {
		w.measure(s)
		if now < w.quietTill {
			continue
		}
		v := w.judge(now)
		if w.isNews(v, now) {
			o.news = append(o.news, news{watch: w, verdict: v, urgency: w.urgencyOf(v, now)})
		} else if now-w.lastOver > calmTime {
			o.forget(place, now)
		}
	}

	slices.SortFunc(o.news, func(a, b news) int { return cmp.Compare(b.urgency, a.urgency) })
	for _, n := range o.news {
		if o.allowance <= 0 {
			break
		}
		w := n.watch
		o.allowance -= float64(1 + len(w.key)/verdictText)
		w.sent, w.sentAt, w.resend = n.verdict, now, false
		n.verdict.Tag = w.rate.Tag()
		send(w.key, n.verdict)
	}
	clear(o.news)
	o.news = o.news[:0]
}

// An Over is a key that is over its limit, with its requests a second over the last few seconds.
type Over struct {
	Key               string
	Admitted, Refused float64
}

// Over returns the keys that are held back, or have been refused within calmTime, in no order.
func (o *Owner) Over() (keys []Over) {
	for _, w := range o.watches {
		if w.admitted.seconds > 0 && (w.holding || w.refused.requests > 0) {
			keys = append(keys, Over{Key: w.key, Admitted: w.admitted.rate(), Refused: w.refused.rate()})
		}
	}
	return keys
}
