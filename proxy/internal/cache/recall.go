package cache

import (
	"hash/maphash"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/commands"
)

// A hot read arrives again and again as the same bytes. So one look-up of those bytes finds the command's
// description, its keys, their entries and its reply. Next checks that reply as it checks any other.

const (
	recallSlots = 1 << 12
	// maxRecalled is the longest command that is looked up, as every relayed command pays for the hash too.
	maxRecalled = 256
	// noteEvery is how often the eviction policy hears of a recalled reply. Its counts of uses saturate at 15, so more would add nothing.
	noteEvery = 10 * time.Millisecond
)

// A Command is a read as a client has sent it, and what it means to a server.
type Command struct {
	Text  string
	Table *commands.Table
	Info  *commands.Command
}

// A recallTable has fills that are in Cache.replies, by the hash of their command. A new fill replaces any other in its slot.
type recallTable struct {
	seed  maphash.Seed
	slots [recallSlots]atomic.Pointer[Fill]
}

func (t *recallTable) slot(text string) *atomic.Pointer[Fill] {
	return &t.slots[maphash.String(t.seed, text)%recallSlots]
}

func (t *recallTable) add(f *Fill) {
	if len(f.command.Text) <= maxRecalled {
		t.slot(f.command.Text).Store(f)
	}
}

func (t *recallTable) remove(f *Fill) { t.slot(f.command.Text).CompareAndSwap(f, nil) }

// Recall returns a fill of this very command whose keys are still hot, or nil.
// The fill may be invalid, or be for another database or user, so only Next may take its reply.
func (c *Cache) Recall(text string, table *commands.Table) *Fill {
	if len(text) > maxRecalled {
		return nil
	}
	f := c.recall.slot(text).Load()
	if f == nil || f.command.Text != text || f.command.Table != table {
		return nil
	}
	for _, w := range f.watches {
		if w.state.entry.Cooled() {
			return nil
		}
	}
	return f
}

// Describe returns what the fill's command is, and appends its keys to keys.
func (f *Fill) Describe(keys []string) (*commands.Command, []string) {
	for _, w := range f.watches {
		keys = append(keys, w.Key.Name)
	}
	return f.command.Info, keys
}

// relaxed says whether the rules of all the fill's keys are relaxed now.
func (f *Fill) relaxed() bool {
	for _, w := range f.watches {
		if !w.state.entry.Rule().Relaxed {
			return false
		}
	}
	return true
}

// noteDue says whether a read that has recalled f should ask Cache.replies all the same, to keep f from being evicted.
func (f *Fill) noteDue(now time.Time) bool {
	age := now.Sub(f.began)
	if age-time.Duration(f.noted.Load()) < noteEvery {
		return false
	}
	f.noted.Store(int64(age))
	return true
}
