package registry

import "slices"

// A replay finds the removals that a broken watch missed. Reading again cannot
// show them, as a removal leaves nothing behind:
//
//	revision   7        8          9         10
//	           watch    put mark   delete    read: no difference
//	           breaks
//
// So the next watch of Pins starts at 8, and its events up to 10 are the gap.
// A replay does no I/O.
type replay struct {
	// seen is, for each source of Pins, the revision up to which all removals have been reported.
	seen map[Source]int64
	// busy holds the sources that have had events since the last confirmation.
	busy map[Source]bool

	// These stop a replay from reporting a removal twice. Both are indexed by etcd
	// key, and are cleared once the watch has passed revision notedAt.
	reported map[string]int64 // the revision of the read that reported the key's removal
	ended    map[string]int64 // the revision of a pin that had ended before etcd deleted it
	notedAt  int64
}

// newReplay returns a replay of those sources that are Pins.
func newReplay(sources []Source) *replay {
	p := &replay{
		seen:     map[Source]int64{},
		busy:     map[Source]bool{},
		reported: map[string]int64{},
		ended:    map[string]int64{},
	}
	for _, s := range sources {
		if s.kind == Pins {
			p.seen[s] = 0
		}
	}
	return p
}

// isActive says whether there is any source to replay.
func (p *replay) isActive() bool { return len(p.seen) > 0 }

// startAt abandons the replay of everything up to revision, which after a restore may be lower than any seen.
func (p *replay) startAt(revision int64) {
	for s := range p.seen {
		p.seen[s] = revision
	}
	clear(p.reported)
	clear(p.ended)
}

// resumeAfter returns the revision after which a new watch of the source must start.
func (p *replay) resumeAfter(s Source, readRevision int64) int64 {
	if seen, replayed := p.seen[s]; replayed {
		return seen
	}
	return readRevision
}

// noteRead records the removals and expired pins that view.replace found, so that they are not replayed.
func (p *replay) noteRead(changes, ended []Entry, revision int64) {
	if !p.isActive() {
		return
	}
	for _, e := range changes {
		if e.Kind == Pins && !e.Pinned() && !e.Expired {
			p.reported[e.key] = revision
			p.notedAt = revision
		}
	}
	for _, pin := range ended {
		p.ended[pin.key] = pin.Revision
		p.notedAt = revision
	}
}

// noteEvents processes one response of a watch that began after a read at readRevision. It
// returns the removals in the gap that have not been reported yet: the last for each key.
func (p *replay) noteEvents(s Source, events []Entry, readRevision int64) (past []Entry) {
	seen, replayed := p.seen[s]
	if !replayed {
		return nil
	}

	p.busy[s] = true

	var removals []Entry
	for _, e := range events {
		p.seen[s] = max(p.seen[s], e.Revision)
		lateDeletion := p.isLateDeletion(e)
		inGap := e.Revision > seen && e.Revision <= readRevision
		if inGap && !e.Pinned() && !lateDeletion && e.Revision > p.reported[e.key] {
			removals = append(removals, e)
		}
	}

	taken := map[string]bool{}
	for _, e := range slices.Backward(removals) {
		if !taken[e.key] {
			taken[e.key] = true
			removal := e.deletion(e.Revision)
			removal.Past = true
			past = append(past, removal)
		}
	}
	slices.Reverse(past)
	return past
}

// isLateDeletion says whether an event deletes a pin that had already expired.
// Only the key's first event after the pin's revision can be that deletion.
func (p *replay) isLateDeletion(e Entry) bool {
	pinRevision, found := p.ended[e.key]
	if !found || e.Revision <= pinRevision {
		return false
	}
	delete(p.ended, e.key)
	return e.Deleted
}

// confirm notes that etcd has sent all events up to a revision. A busy source may
// still have some of them queued, so only its own events advance it.
func (p *replay) confirm(revision int64) {
	for s, seen := range p.seen {
		if !p.busy[s] {
			p.seen[s] = max(seen, revision)
		}
	}
	clear(p.busy)

	if !p.needsBefore(p.notedAt + 1) {
		clear(p.reported)
		clear(p.ended)
	}
}

// needsBefore says whether removals before a revision may not have been reported yet.
func (p *replay) needsBefore(revision int64) bool {
	for _, seen := range p.seen {
		if seen+1 < revision {
			return true
		}
	}
	return false
}
