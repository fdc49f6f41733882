package system

import (
	"fmt"
	"sync"
	"testing"
	"time"
)

// faultDelay is how long a confirmed drop may take to reach every instance under one fault.
const faultDelay = 10 * time.Second

// maxComplaints keeps one cause from filling the output with thousands of reads.
const maxComplaints = 5

// A backend is the store behind the caches. A key's value is its version: how
// often it has been written. So the backend can tell which writes a read has
// missed, and fails the test if the staleness table does not allow that.
type backend struct {
	t         *testing.T
	duration  time.Duration // of the rule
	pushDelay time.Duration // allowed for a drop while all is well

	mu         sync.Mutex
	writes     map[string][]*write // version n of a key comes from its nth write
	faulty     bool
	faultEnded time.Time
	oldestRead time.Duration // the longest that a confirmed write has been missed
	complaints int
}

// A write is one change of a key, and the call that tells the instances of it.
type write struct {
	writer    *instance // nil if it was made from outside
	stored    time.Time
	returned  time.Time // zero while the call runs
	confirmed bool
}

func (b *backend) version(key string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.writes[key])
}

// write gives key its next version, and then calls drop.
func (b *backend) write(key string, writer *instance, drop func() error) error {
	w := &write{writer: writer, stored: time.Now()}
	b.mu.Lock()
	b.writes[key] = append(b.writes[key], w)
	b.mu.Unlock()

	err := drop()

	b.mu.Lock()
	defer b.mu.Unlock()
	w.returned = time.Now()
	w.confirmed = err == nil
	if err != nil && !b.faultSince(w.stored) {
		b.complain("a drop of %s failed without a fault: %v", key, err)
	}
	return err
}

// beginFault allows drops to fail, and to take faultDelay.
func (b *backend) beginFault() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.faulty = true
}

// endFault takes that back for the writes that follow.
func (b *backend) endFault() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.faulty = false
	b.faultEnded = time.Now()
}

func (b *backend) faultSince(t time.Time) bool { return b.faulty || b.faultEnded.After(t) }

// checkRead judges the version that a call returned. Ages run to when the call
// was made, so a slow test cannot make a value seem older than it was.
func (b *backend) checkRead(reader *instance, key string, version int, asked time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, missed := range b.writes[key][version:] {
		if missed.confirmed {
			b.oldestRead = max(b.oldestRead, asked.Sub(missed.returned))
		}
		if due, promise := b.due(missed, reader); asked.After(due) {
			b.complain("%s read version %d of %s, %v after the next was stored, although %s",
				reader.name, version, key, asked.Sub(missed.stored).Round(time.Millisecond), promise)
			return
		}
	}
}

// due is the staleness table. It returns from when reader must see w, and why.
func (b *backend) due(w *write, reader *instance) (due time.Time, promise string) {
	switch {
	case w.writer == reader && !w.returned.IsZero():
		return w.returned, "a writer reads its own write at once"
	case !w.confirmed:
		return w.stored.Add(b.duration), "no value outlives its rule's duration"
	case b.faultSince(w.stored):
		return w.returned.Add(faultDelay), fmt.Sprint("under a fault a confirmed drop arrives within ", faultDelay)
	default:
		return w.returned.Add(b.pushDelay), fmt.Sprint("without a fault a drop arrives within ", b.pushDelay)
	}
}

// complain fails the test. The caller holds b.mu.
func (b *backend) complain(format string, args ...any) {
	b.complaints++
	if b.complaints <= maxComplaints {
		b.t.Errorf(format, args...)
	}
}

// takeOldestRead returns the longest that a read has come after a confirmed write
// that it missed, since the last call.
func (b *backend) takeOldestRead() time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	oldest := b.oldestRead
	b.oldestRead = 0
	return oldest.Round(time.Millisecond)
}
