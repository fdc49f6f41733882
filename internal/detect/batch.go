package detect

import (
	"math"

	"github.com/hotkey/hotkey/rules"
)

// BatchSize is the most reports that a Batch takes between calls of Count.
const BatchSize = 4096

const (
	maxShards = 256
	noEntry   = BatchSize
)

// A Batch gathers reports for one app, so that a lock is taken and memory is
// waited for once for many keys. It belongs to one goroutine.
type Batch struct {
	arena   *Arena
	start   int // the shard that it visits first
	size    int
	entries [BatchSize]entry
	first   [maxShards]uint16 // of each shard's list of entries
	recent  [BatchSize]uint16 // by hash, the entry last seen
	visits  [BatchSize]visit
}

type entry struct {
	fingerprint
	key   []byte
	rule  *rules.Rule
	count uint32
	next  uint16 // in its shard's list
	kind  uint8
}

// Add notes count uses of key, which must stay unchanged until Count. The
// count is positive, and kind is below Kinds. Add returns whether b is now full.
func (b *Batch) Add(key []byte, kind uint8, count int64, rule *rules.Rule) (full bool) {
	e := &b.entries[b.size]
	b.size++
	e.key, e.rule, e.count, e.kind = key, rule, uint32(min(count, math.MaxUint32)), kind
	e.fingerprint = fingerprintOf(key, kind, b.arena.seed)
	return b.size == BatchSize
}

// Empty says whether nothing was added since the last Count.
func (b *Batch) Empty() bool { return b.size == 0 }

// sort lists the entries by shard. It sums most repeats on the way, which
// keeps a very hot key from making the cores queue for its shard.
func (b *Batch) sort(shards int) {
	for i := range shards {
		b.first[i] = noEntry
	}
	for i := b.size - 1; i >= 0; i-- {
		e := &b.entries[i]
		recent := &b.recent[e.high>>32%BatchSize]
		// recent is never cleared, so it may also point at what is not yet listed, or no longer there.
		if later := &b.entries[*recent%BatchSize]; later.fingerprint == e.fingerprint && int(*recent) > i && int(*recent) < b.size {
			later.count = saturatingAdd(later.count, e.count)
			continue
		}
		first := &b.first[uint8(e.shard(shards))]
		*recent, *first, e.next = uint16(i), uint16(i), *first
	}
	b.size = 0
}

func saturatingAdd(a, b uint32) uint32 { return uint32(min(uint64(a)+uint64(b), math.MaxUint32)) }
