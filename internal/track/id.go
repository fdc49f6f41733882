package track

import (
	"encoding/binary"
	"hash/crc32"
	"math/rand/v2"
)

// A worker's ID names one run of its process, and is also the ID of its
// listing's lease. It has 39 random bits and 24 that check them, so that a
// reader can tell it from a lease ID that etcd chose for an older worker.
const checkBits = 24

// NewWorkerID returns a random, positive ID.
func NewWorkerID() int64 { return workerID(1 + rand.Int64N(1<<(63-checkBits)-1)) }

func workerID(random int64) int64 {
	check := crc32.ChecksumIEEE(binary.BigEndian.AppendUint64(nil, uint64(random)))
	return random<<checkBits | int64(check%(1<<checkBits))
}

// isWorkerID says whether a lease was chosen by NewWorkerID.
func isWorkerID(lease int64) bool { return lease > 0 && lease == workerID(lease>>checkBits) }
