package detect

import (
	"fmt"
	"testing"
)

// Keys in use differ in a few digits, which is the hard case for a quick hash.
func TestEachBitOfAKeyChangesHalfOfItsFingerprint(t *testing.T) {
	const keys = 2000
	seeds := newArena(t, MinMemory).seeds
	for _, length := range []int{8, 9, 14, 16} {
		for bit := range 8 * length {
			var flips [128]int
			for n := range keys {
				key := fmt.Appendf(nil, "k%0*d", length-1, n)
				before := seeds.fingerprint(key, 0)
				key[bit/8] ^= 1 << (bit % 8)
				after := seeds.fingerprint(key, 0)
				for i := range 64 {
					flips[i] += int((before.low ^ after.low) >> i & 1)
					flips[64+i] += int((before.high ^ after.high) >> i & 1)
				}
			}
			for i, n := range flips {
				if n < keys*4/10 || n > keys*6/10 {
					t.Fatalf("bit %d of %d bytes changes bit %d for %d of %d keys", bit, length, i, n, keys)
				}
			}
		}
	}
}

func TestLengthsAndKindsHaveTheirOwnFingerprints(t *testing.T) {
	seeds := newArena(t, MinMemory).seeds
	seen := map[uint64]bool{}
	for length := range 40 {
		for kind := range uint8(Kinds) {
			f := seeds.fingerprint(make([]byte, length), kind)
			if seen[f.high] || seen[f.low] {
				t.Fatalf("%d zeros under kind %d have the fingerprint of another key", length, kind)
			}
			seen[f.high], seen[f.low] = true, true
		}
	}
}
