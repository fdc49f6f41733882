package broadcast

import (
	"hash/crc32"
	"time"

	"github.com/hotkey/hotkey/proto"
)

const (
	// renewAhead is how long before a pinned key would cool in Java it is pushed again.
	renewAhead = 3 * time.Second
	// planAhead is a little more than the time between two calls of RenewPins.
	planAhead = 300 * time.Millisecond
)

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

// AnnouncePin queues a push that makes a pinned key hot in Java.
// If there is no room, the key's next renewal does that.
func (b *Broadcaster) AnnouncePin(key string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.enqueue(Event{Key: key, Action: announcePin})
	b.sendIfDue()
}

// RenewPins sets a timer for each pinned key whose turn is about to come.
//
// A key's turns are fixed on the wall clock, and not by the worker or by when this is called. So all
// workers push it in the same moment, and a Java client loads its value once and not once for each.
func (b *Broadcaster) RenewPins(now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	last := b.pinsRenewed
	b.pinsRenewed = now
	if b.otherMembers == 0 || last.IsZero() {
		return
	}

	for key, pinned := range b.pins {
		rule := b.rules.Match(proto.UnescapeKey(key))
		if !rule.Heats() {
			continue
		}
		ahead := min(renewAhead, rule.Duration/2)
		due := nextTurn(key, rule.Duration-ahead, last.Add(planAhead))
		wait := due.Sub(now)
		justPinned := max(wait, 0)+now.Sub(pinned) < ahead/2 // the pin has only just made the key hot in Java
		if wait <= planAhead && !justPinned {
			time.AfterFunc(wait, func() { b.renewIfPinned(key) })
		}
	}
}

func (b *Broadcaster) renewIfPinned(key string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, pinned := b.pins[key]; pinned {
		b.enqueue(Event{Key: key, Action: renewPin})
		b.sendIfDue()
	}
}

// nextTurn returns the key's first turn after t. Each key's turns are at other times, which spreads the loads.
func nextTurn(key string, period time.Duration, t time.Time) time.Time {
	offset := int64(crc32.ChecksumIEEE([]byte(key)))
	length := max(1, period.Milliseconds())
	elapsed := (t.UnixMilli() + offset) % length
	return time.UnixMilli(t.UnixMilli() - elapsed + length)
}
