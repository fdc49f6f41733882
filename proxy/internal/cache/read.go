package cache

import (
	"time"

	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// A Read is a command that may be answered from memory.
type Read struct {
	Command Command
	// Recalled is what Recall has returned for the command.
	Recalled *Fill
	// ID is equal for two reads only if one server must give them the same reply. It ends with Command.Text.
	// The cache copies it if need be, so its bytes may change once Next has returned.
	ID       string
	Keys     []string
	DB       int
	ReadOnly bool
	// Link is to the server process that the read's own connection has reached.
	Link *upstream.Link
	// Handover is the number of the last hand-over that the reply must not be older than.
	Handover uint64
	// Pipelined says that other commands would be held up if this one waited.
	Pipelined bool

	joined  *Fill // the concurrent fill that this read has waited for, and may be served from
	watched bool  // it has started watches
}

func (r *Read) key(name string) upstream.Key {
	return upstream.Key{Name: name, DB: r.DB, ReadOnly: r.ReadOnly}
}

// A Step is what a read is to do next. The zero Step says to relay it.
type Step struct {
	// Reply answers the read.
	Reply []byte
	// Fill asks the caller to relay the read, and to pass its reply to Fill.Finish.
	Fill *Fill
	// Wait is closed when Next should be called again. At Until, the read should be relayed instead.
	Wait  <-chan struct{}
	Until time.Time
}

// waitForLink returns a step that waits for done. The time that the link has already
// waited for the server is taken off the timeout, so reads do not wait for a stalled link.
func (r *Read) waitForLink(done <-chan struct{}, now time.Time) Step {
	return Step{Wait: done, Until: now.Add(MaxWait - r.Link.SilentFor(now))}
}

// Next returns the next step of a read whose keys are all hot. It does not wait.
// The caller must have taken now from the clock after the read arrived.
func (c *Cache) Next(r *Read, now time.Time) Step {
	// The fill was valid when this read joined it. A later write is concurrent with the read.
	if f := r.joined; f != nil && f.reply != nil && f.inTime(now) {
		return Step{Reply: f.serve(now)}
	}

	// Check the confirmation before the watches, so that they reflect every invalidation that it covers.
	confirmed := r.Link.Confirmed(r.Handover)
	f := c.stored(r, now)
	switch {
	case f == nil:
		return c.miss(r, confirmed, now)
	case f.reply == nil: // Redis has just answered this read with an error, or with too much to keep
		return Step{}
	case confirmed || f.follows(r.Handover):
		return Step{Reply: f.serve(now)}
	default:
		return r.waitForLink(r.Link.Confirm(r.Handover, r.key(r.Keys[0])), now)
	}
}

// stored returns the finished fill that answers a read, unless it has expired or
// been invalidated. Otherwise it returns nil.
func (c *Cache) stored(r *Read, now time.Time) *Fill {
	if f := r.Recalled; c.answers(f, r, now) && !f.noteDue(now) {
		return f
	}
	if f, _ := c.replies.GetIfPresent(r.ID); c.answers(f, r, now) {
		return f
	}
	return nil
}

func (c *Cache) answers(f *Fill, r *Read, now time.Time) bool {
	return f != nil && f.id == r.ID && f.inTime(now) && c.holds(f, r, now)
}

// holds says whether nothing has changed a fill's keys since they were watched.
func (c *Cache) holds(f *Fill, r *Read, now time.Time) bool {
	for _, w := range f.watches {
		if !w.state.current(now) || !c.watchHolds(w, r) {
			return false
		}
	}
	return true
}

func (c *Cache) miss(r *Read, confirmed bool, now time.Time) Step {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f := c.stored(r, now); f != nil { // a fill has ended just now
		return Step{Wait: f.done, Until: now.Add(MaxWait)}
	}

	if f := c.filling[r.ID]; f != nil && now.Sub(f.began) < MaxWait {
		if (confirmed || f.follows(r.Handover)) && c.holds(f, r, now) {
			r.joined = f
		}
		return Step{Wait: f.done, Until: f.began.Add(MaxWait)}
	}

	watches, step := c.watchAll(r, now)
	if watches == nil {
		return step
	}
	return Step{Fill: c.startFill(r, watches, now)}
}
