package registry

import "time"

// A view is what a Follower knows of etcd's keys. It turns reads, events and the
// passing of time into the changes that the owner is told of. It does no I/O.
type view struct {
	known map[string]record // by key in etcd
	// unasked holds, by lease, the keys of the pins whose TTL must still be fetched from etcd.
	unasked map[int64]map[string]bool
	// No pin ends before nextEnd. It is zero if none is known to end.
	nextEnd time.Time
}

// A record is an entry that etcd holds.
type record struct {
	Entry
	start time.Time // of a pin that ends
	ended bool      // the pin has expired, and the owner no longer sees it
	// written is the key's revision in etcd. It differs from Revision, which the
	// owner was told, if a read has found the same value written again.
	written int64
}

func newView() *view {
	return &view{known: map[string]record{}, unasked: map[int64]map[string]bool{}}
}

// replace sets the view to a full read at a revision, and returns the difference. It
// also returns the already expired pins that etcd has since deleted or overwritten.
func (v *view) replace(entries []Entry, revision int64, now time.Time) (changes, ended []Entry) {
	present := make(map[string]bool, len(entries))
	for _, e := range entries {
		present[e.key] = true
		old, found := v.known[e.key]
		if found && isSame(old.Entry, e) {
			old.written = e.Revision
			v.known[e.key] = old
			continue
		}
		if old.ended {
			ended = append(ended, old.Entry)
		}
		if change, visible := v.put(e, now, false); visible {
			changes = append(changes, change)
		}
	}

	for key, old := range v.known {
		if present[key] {
			continue
		}
		v.forget(key)
		if old.ended {
			ended = append(ended, old.Entry)
		} else {
			changes = append(changes, old.deletion(revision))
		}
	}
	return changes, ended
}

// pins returns the entries of Pins as etcd should hold them, with removal marks and expired pins.
func (v *view) pins() []Entry {
	pins := make([]Entry, 0, len(v.known))
	for _, known := range v.known {
		if known.Kind == Pins {
			pin := known.Entry
			pin.Revision = known.written
			pins = append(pins, pin)
		}
	}
	return pins
}

// isSame compares values and leases, because a restored etcd reuses revisions. For
// rules it compares revisions too, since Replace needs the current revision.
func isSame(a, b Entry) bool {
	if a.Kind == Rules && a.Revision != b.Revision {
		return false
	}
	return a.Value == b.Value && a.Lease == b.Lease
}

// note applies a live watch event, and says whether the owner must be told.
func (v *view) note(e Entry, now time.Time) (change Entry, visible bool) {
	if !e.Deleted {
		return v.put(e, now, true)
	}
	old, found := v.known[e.key]
	v.forget(e.key)
	return e, found && !old.ended
}

func (v *view) put(e Entry, now time.Time, justWritten bool) (change Entry, visible bool) {
	old, found := v.known[e.key]
	v.forget(e.key)

	start, ttl := e.pinTime(now, justWritten)
	if ttl > 0 {
		e.End = start.Add(ttl)
	} else if !start.IsZero() {
		v.askLater(e)
	}

	overdue := e.isOverdue(now)
	v.known[e.key] = record{Entry: e, start: start, ended: overdue, written: e.Revision}
	if overdue {
		return e.expiry(), found && !old.ended
	}
	v.expectEnd(e.End)
	return e, true
}

func (v *view) forget(key string) {
	lease := v.known[key].Lease
	delete(v.known, key)
	delete(v.unasked[lease], key)
	if len(v.unasked[lease]) == 0 {
		delete(v.unasked, lease)
	}
}

func (v *view) askLater(pin Entry) {
	if v.unasked[pin.Lease] == nil {
		v.unasked[pin.Lease] = map[string]bool{}
	}
	v.unasked[pin.Lease][pin.key] = true
}

// leaseToAsk returns any lease whose TTL must still be fetched, or zero if there is none.
func (v *view) leaseToAsk() int64 {
	for lease := range v.unasked {
		return lease
	}
	return 0
}

// setTTL records a lease's granted TTL. With zero, the lease's pins last until etcd deletes them.
func (v *view) setTTL(lease int64, ttl time.Duration) {
	keys := v.unasked[lease]
	delete(v.unasked, lease)
	if ttl <= 0 {
		return
	}
	for key := range keys {
		pin := v.known[key]
		pin.End = pin.start.Add(ttl)
		v.known[key] = pin
		v.expectEnd(pin.End)
	}
}

func (v *view) expectEnd(end time.Time) {
	if end.IsZero() {
		return
	}
	if v.nextEnd.IsZero() || end.Before(v.nextEnd) {
		v.nextEnd = end
	}
}

// expire ends the pins that are due, and returns their deletions.
func (v *view) expire(now time.Time) (changes []Entry) {
	if v.nextEnd.IsZero() || now.Before(v.nextEnd) {
		return nil
	}

	v.nextEnd = time.Time{}
	for key, pin := range v.known {
		switch {
		case pin.ended:
		case pin.isOverdue(now):
			pin.ended = true
			v.known[key] = pin
			changes = append(changes, pin.expiry())
		default:
			v.expectEnd(pin.End)
		}
	}
	return changes
}

// deletion returns the entry that reports e as deleted at a revision.
func (e Entry) deletion(revision int64) Entry {
	return Entry{
		Kind:     e.Kind,
		Scope:    e.Scope,
		Name:     e.Name,
		Deleted:  true,
		Revision: revision,
		key:      e.key,
	}
}

// expiry returns the entry that reports a pin as expired.
func (e Entry) expiry() Entry {
	gone := e.deletion(e.Revision)
	gone.End = e.End
	gone.Expired = true
	return gone
}
