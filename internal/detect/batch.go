package detect

import (
	"math"

	"github.com/hotkey/hotkey/rules"
)

const (
	// batchSize is how many different keys a Batch takes, if they fall evenly on the shards.
	batchSize = 2048
	maxShards = 256
)

// A Batch gathers reports for one app, so that a lock is taken and memory is
// waited for once for many keys. It belongs to one goroutine.
type Batch struct {
	seeds    seeds
	start    int      // the shard that it visits first
	perShard uint16   // how many entries each may have
	sizes    []uint16 // how many each has
	nonEmpty bool
	round    uint16                // how often it has been counted
	entries  [batchSize]entry      // each shard has a run of them
	recent   [2 * batchSize]repeat // by hash, the entry last seen

	// These are the lists of one visit to a shard, and have perShard items at most: see shard.count.
	wide    []wideVisit
	windows []line
	rest    []*entry
}

// An entry is a report, or several of one key.
type entry struct {
	fingerprint
	key  []byte
	rule *rules.Rule
	uses uint32
	kind uint8
}

// A repeat names an entry that a later report may repeat. Its tag mostly spares a look at the entry.
type repeat struct{ tag, index uint16 }

// Add notes count uses of key, which must stay unchanged until Count. The
// count is positive, and kind is below Kinds. Add returns whether b is now full.
//
// It sums most repeats, which keeps a very hot key from making the cores queue for its shard.
func (b *Batch) Add(key []byte, kind uint8, count int64, rule *rules.Rule) (full bool) {
	var f fingerprint
	if fitsTwoWords(key) { // This much is inlined, which saves a twentieth of a report's time.
		f = b.seeds.ofWords(wordsOf(key, kind))
	} else {
		f = b.seeds.fingerprint(key, kind)
	}
	uses := uint32(min(count, math.MaxUint32))
	shard := f.shard(len(b.sizes))
	size := b.sizes[shard]
	index := uint16(shard)*b.perShard + size

	// recent is never cleared, so it may also name an entry of an earlier round. With the round in
	// the tag that is rare, which spares a mispredicted branch for each popular key in each round.
	tag := uint16(f.id()) + b.round
	recent := &b.recent[f.low>>16%uint64(len(b.recent))]
	if recent.tag == tag && recent.index < index {
		if earlier := &b.entries[recent.index%batchSize]; earlier.fingerprint == f {
			earlier.uses = saturatingAdd(earlier.uses, uses)
			return false
		}
	}
	*recent = repeat{tag: tag, index: index}

	e := &b.entries[index%batchSize]
	e.fingerprint = f
	e.key = key
	e.rule = rule
	e.uses = uses
	e.kind = kind
	b.sizes[shard] = size + 1
	b.nonEmpty = true
	return size+1 == b.perShard
}

// Empty says whether nothing was added since the last Count.
func (b *Batch) Empty() bool { return !b.nonEmpty }

// take returns a shard's entries, and leaves it none.
func (b *Batch) take(shard int) []entry {
	size := b.sizes[shard]
	b.sizes[shard] = 0
	return b.entries[shard*int(b.perShard):][:size]
}
