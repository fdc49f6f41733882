package buffers

import (
	"bytes"
	"testing"
)

func TestAGrowingBufferIsCountedOnce(t *testing.T) {
	var pool Pool
	var buffer, want []byte
	for i := range 100 {
		piece := bytes.Repeat([]byte{byte(i)}, i*i)
		buffer = pool.Append(buffer, piece)
		want = append(want, piece...)
		if pool.Lent() != int64(cap(buffer)) {
			t.Fatalf("%d bytes are lent for a buffer of %d", pool.Lent(), cap(buffer))
		}
	}
	if !bytes.Equal(buffer, want) {
		t.Error("growing has changed the buffer's bytes")
	}

	pool.Put(buffer)
	if pool.Lent() != 0 {
		t.Errorf("%d bytes are lent after the buffer was returned", pool.Lent())
	}
}

func TestLimitsFollowWhatIsLent(t *testing.T) {
	var pool Pool
	for _, c := range []struct {
		lent, limit int
		exhausted   bool
	}{
		{tightAt, Large, false},
		{tightAt + 1, Small, false},
		{exhaustedAt + 1, Small, true},
		{0, Large, false},
	} {
		pool.Charge(c.lent)
		if pool.Limit(Large) != c.limit || pool.Exhausted() != c.exhausted {
			t.Errorf("got the limit %d and exhausted = %v, want %+v", pool.Limit(Large), pool.Exhausted(), c)
		}
		pool.Charge(-c.lent)
	}
}

func TestAPinnedReplyCountsOnce(t *testing.T) {
	var pool Pool
	reply, other := make([]byte, 100_000), make([]byte, 50_000)
	pool.Pin(reply)
	pool.Pin(reply)
	pool.Pin(other)
	pool.Unpin(reply)
	if got := pool.Lent(); got != 150_000 {
		t.Errorf("%d bytes count", got)
	}

	pool.Unpin(reply)
	pool.Unpin(other)
	if got := pool.Lent(); got != 0 {
		t.Errorf("%d bytes are left", got)
	}
}
