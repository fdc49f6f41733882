package registry

import (
	"strconv"
	"time"
)

// A lease cannot be trusted to end a pin: a restart, a restore or a new leader resets its TTL, and it does not
// run down while etcd is down. So readers expire a pin themselves, at its timestamp plus its lease's granted TTL.
//
// The timestamp, or stamp, is the pin's value, which Java needs to be Unix ms and nothing
// else. To save every reader a call to etcd for every pin, the lease ID encodes the TTL:
//
//	bit  63   62 ............ 38   37 ...................... 0
//	      0   seconds granted      the low bits of the stamp
//
// The low bits identify such an ID: a random ID matches the stamp's low bits once in 2^38.
const (
	stampBits     = 38
	stampMask     = 1<<stampBits - 1
	maxPinSeconds = 1<<(63-stampBits) - 1 // 388 days
)

// A value outside the years 2001 to 2286 is not a stamp: someone has pinned a key with any text.
const (
	minStamp = 1e12
	maxStamp = 1e13
)

// maxStampAge is how old the stamp of a pin just written may be. An older stamp is blamed on a wrong clock.
const maxStampAge = 2 * time.Second

func formatStamp(t time.Time) string { return strconv.FormatInt(t.UnixMilli(), 10) }

// pinLeaseID returns the ID for the lease of a pin. Pins with the same ID expire at the same time.
func pinLeaseID(stamp time.Time, ttl time.Duration) int64 {
	seconds := leaseSeconds(ttl)
	if seconds > maxPinSeconds {
		return NewLeaseID()
	}
	return seconds<<stampBits | stamp.UnixMilli()&stampMask
}

// pinTime returns when a pin began and how long it lasts. start is zero if the entry is
// not a leased pin with a stamp, and ttl is zero if etcd must be asked for it. start
// has now's monotonic reading, so a later change of the wall clock does not move it.
func (e Entry) pinTime(now time.Time, justWritten bool) (start time.Time, ttl time.Duration) {
	if e.Kind != Pins || e.Lease == 0 {
		return time.Time{}, 0
	}
	stamp, err := strconv.ParseInt(e.Value, 10, 64)
	if err != nil || stamp < minStamp || stamp >= maxStamp {
		return time.Time{}, 0
	}

	if e.Lease > 0 && e.Lease&stampMask == stamp&stampMask {
		ttl = time.Duration(e.Lease>>stampBits) * time.Second
	}

	age := now.Sub(time.UnixMilli(stamp))
	wrongClock := age < 0 || (justWritten && age > maxStampAge)
	if wrongClock {
		return now, ttl
	}
	return now.Add(-age), ttl
}

// isOverdue says whether the entry is a pin that has reached its end.
func (e Entry) isOverdue(now time.Time) bool { return !e.End.IsZero() && !now.Before(e.End) }
