package broadcast

import (
	"hash/crc32"
	"time"
)

// renewAhead is how long before a pinned key would cool in Java it is pushed again.
const renewAhead = 3 * time.Second

// SetPinned notes that a key has or has not a pin.
func (b *Broadcaster) SetPinned(key string, pinned bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if pinned {
		b.pins[key] = time.Now()
	} else {
		delete(b.pins, key)
	}
}

// RenewPins queues a push for each pinned key whose turn has come since the last call.
//
// A key's turns are fixed on the wall clock, and not by the worker. So all workers
// push it in the same moment, and a Java client loads its value once and not once for each.
func (b *Broadcaster) RenewPins(now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	last := b.pinsRenewed
	b.pinsRenewed = now
	if b.otherMembers == 0 || last.IsZero() {
		return
	}

	for key, pinned := range b.pins {
		rule := b.rules.Match(key)
		if rule == nil {
			continue
		}
		ahead := min(renewAhead, rule.Duration/2)
		justPinned := now.Sub(pinned) < ahead/2 // Java has only just made it hot itself
		period := rule.Duration - ahead
		if !justPinned && turn(key, period, now) != turn(key, period, last) {
			b.enqueue(Event{Key: key, Action: renewPin})
		}
	}
	b.sendIfDue()
}

// turn numbers the periods. Each key's begin at another time, which spreads the loads.
func turn(key string, period time.Duration, t time.Time) int64 {
	offset := int64(crc32.ChecksumIEEE([]byte(key)))
	return (t.UnixMilli() + offset) / max(1, period.Milliseconds())
}
