package client

import (
	"encoding/binary"
	"hash/maphash"
	"math"
	"slices"
	"sync"

	"github.com/hotkey/hotkey/proto"
)

// Between two reports a tally holds at most 262,144 keys, in 8 MiB.
const (
	tallyShards = 32
	shardKeys   = 8192
	shardBytes  = 256 << 10
)

// A tally sums uses until they are reported. Counting a cold key costs mostly
// cache misses, so a key's text and its sum lie side by side in a reused buffer.
type tally struct {
	seed   maphash.Seed
	urgent chan struct{} // there is reason not to wait for the next report
	shards [tallyShards]tallyShard
	spare  []byte // the reporter's
}

type tallyShard struct {
	mu    sync.Mutex
	sums  []byte
	keys  int
	index [2 * shardKeys]uint16 // by hash, a sum's offset over sumAlign, plus one
}

// A sum is a count (4 bytes), the key's length (2), its type (1), whether it
// was hot (1), and the key, padded to a multiple of sumAlign.
type sum []byte

const sumHead, sumAlign = 8, 8

func (s sum) count() int64     { return int64(binary.LittleEndian.Uint32(s)) }
func (s sum) key() []byte      { return s[sumHead:][:binary.LittleEndian.Uint16(s[4:])] }
func (s sum) keyType() KeyType { return KeyType(s[6]) }
func (s sum) wasHot() bool     { return s[7] != 0 }

func sumSize(keyLength int) int { return (sumHead + keyLength + sumAlign - 1) &^ (sumAlign - 1) }

func newTally() *tally { return &tally{seed: maphash.MakeSeed(), urgent: make(chan struct{}, 1)} }

// add says whether there was room.
func (t *tally) add(key string, keyType KeyType, count, threshold int64, hot bool) bool {
	hash := maphash.String(t.seed, key)
	s := &t.shards[hash>>32%tallyShards]
	s.mu.Lock()
	found, urgent := s.find(key, keyType, uint32(hash))
	if found != nil {
		before := found.count()
		// JD's workers sum in 32 bits, and no threshold is higher.
		binary.LittleEndian.PutUint32(found, uint32(min(before+count, math.MaxInt32)))
		if urgent = urgent || before < threshold && before+count >= threshold; hot {
			found[7] = 1
		}
	}
	s.mu.Unlock()
	if urgent {
		select {
		case t.urgent <- struct{}{}:
		default:
		}
	}
	return found != nil
}

// find returns the key's sum, new if need be, and whether that has just made the shard half full.
func (s *tallyShard) find(key string, keyType KeyType, hash uint32) (found sum, filling bool) {
	i := hash % uint32(len(s.index))
	for ; s.index[i] != 0; i = (i + 1) % uint32(len(s.index)) {
		if found = s.sums[int(s.index[i]-1)*sumAlign:]; found.keyType() == keyType && string(found.key()) == key {
			return found, false
		}
	}
	from := len(s.sums)
	to := from + sumSize(len(key))
	if s.keys == shardKeys || to > shardBytes || len(key) > proto.MaxKey {
		return nil, false
	}
	s.sums = slices.Grow(s.sums, to-from)[:to]
	found = s.sums[from:]
	binary.LittleEndian.PutUint64(found, uint64(len(key))<<32|uint64(keyType)<<48)
	copy(found[sumHead:], key)
	s.index[i], s.keys = uint16(from/sumAlign+1), s.keys+1
	return found, s.keys == shardKeys/2 || from < shardBytes/2 && to >= shardBytes/2
}

// drain empties the tally into visit, which runs with no lock held.
func (t *tally) drain(visit func(sum)) {
	for i := range t.shards {
		s := &t.shards[i]
		s.mu.Lock()
		if s.keys == 0 {
			s.mu.Unlock()
			continue
		}
		taken := s.sums
		s.sums, s.keys = t.spare, 0
		clear(s.index[:])
		s.mu.Unlock()
		for rest := sum(taken); len(rest) > 0; rest = rest[sumSize(len(rest.key())):] {
			visit(rest)
		}
		t.spare = taken[:0]
	}
}
