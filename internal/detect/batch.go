package detect

import (
	"math"

	"github.com/hotkey/hotkey/rules"
)

// BatchSize is the most reports that a Batch takes between calls of Count.
const BatchSize = 1024

// A Batch gathers reports for one app, so that a lock is taken and memory is
// waited for once for many keys. It belongs to one goroutine.
type Batch struct {
	arena   *Arena
	shards  [][]entry
	start   int
	waiting []int
	reports int
	// index finds a key's earlier entry: its place in its shard's list, plus
	// one. Summing repeats here keeps a very hot key from making cores fight.
	index [8 * BatchSize]uint16
}

type entry struct {
	fingerprint
	key   []byte
	rule  *rules.Rule
	page  *page
	count uint32
	index uint16 // its place in Batch.index
	at    uint16 // its place in page
	state entryState
	kind  uint8
}

// Add notes count uses of key, which must stay unchanged until Count. The
// count is positive, and kind is below Kinds. Add returns whether b is now full.
func (b *Batch) Add(key []byte, kind uint8, count int64, rule *rules.Rule) (full bool) {
	b.reports++
	f := b.arena.fingerprint(key, kind)
	list := &b.shards[f.shard(len(b.shards))]
	uses := uint32(min(count, math.MaxUint32))
	i := uint16(f.high>>32) % uint16(len(b.index))
	for ; b.index[i] != 0; i = (i + 1) % uint16(len(b.index)) {
		// The index is shared by all shards, so a place may be another list's.
		if n := int(b.index[i]) - 1; n < len(*list) && (*list)[n].fingerprint == f {
			(*list)[n].count = saturatingAdd((*list)[n].count, uses)
			return b.reports == BatchSize
		}
	}
	n := len(*list)
	*list = (*list)[:n+1]
	e := &(*list)[n]
	e.fingerprint, e.key, e.rule, e.count, e.index, e.kind = f, key, rule, uses, i, kind
	b.index[i] = uint16(n + 1)
	return b.reports == BatchSize
}

// Empty says whether nothing was added since the last Count.
func (b *Batch) Empty() bool { return b.reports == 0 }

func (b *Batch) reset() {
	for n, list := range b.shards {
		for i := range list {
			b.index[list[i].index] = 0
			list[i].key = nil // do not keep the caller's buffer alive
		}
		b.shards[n] = list[:0]
	}
	b.reports = 0
}

func saturatingAdd(a, b uint32) uint32 { return uint32(min(uint64(a)+uint64(b), math.MaxUint32)) }
