package cache

import (
	"bytes"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// refusalLasts is how long a read bypasses the cache after its watch was refused, or its reply could not be cached.
const refusalLasts = time.Second

// A Fill is a read on its way to Redis, and then the reply that it brought.
// Whoever was given it must call Finish or Abandon, once.
type Fill struct {
	cache   *Cache
	id      string
	command Command
	watches []*watch // one for each key, in order
	began   time.Time
	done    chan struct{}

	// These do not change once done is closed.
	reply   []byte
	expires time.Time

	noted atomic.Int64 // when noteDue was last true, as a Duration since began
}

// startFill is called with c.mu held.
func (c *Cache) startFill(r *Read, watches []*watch, now time.Time) *Fill {
	id := strings.Clone(r.ID)
	f := &Fill{cache: c, id: id, watches: watches, began: now, done: make(chan struct{}), expires: now.Add(c.maxAge)}
	f.command = r.Command
	f.command.Text = id[len(id)-len(r.Command.Text):] // the caller's bytes will change
	for _, w := range watches {
		f.expireBy(w.expires(c.maxAge))
	}
	c.filling[id] = f
	c.fillCount.Add(1)
	return f
}

func (f *Fill) expireBy(t time.Time) {
	if t.Before(f.expires) {
		f.expires = t
	}
}

// Finish stores a copy of Redis's reply. A nil reply stands for an error, or one longer than MaxReply.
func (f *Fill) Finish(reply []byte) {
	f.reply = bytes.Clone(reply)
	if reply == nil {
		f.expireBy(time.Now().Add(refusalLasts))
	}

	f.cache.mu.Lock()
	f.cache.recall.add(f) // first, so that an eviction is sure to remove it
	f.cache.replies.Set(f.id, f)
	f.end()
	f.cache.mu.Unlock()

	// Evict now. Otter's own goroutine would be scheduled behind every other client's fill.
	f.cache.replies.CleanUp()
}

// Abandon lets another read fill.
func (f *Fill) Abandon() {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.end()
}

func (f *Fill) end() {
	if f.cache.filling[f.id] == f {
		delete(f.cache.filling, f.id)
	}
	close(f.done)
}

// inTime says whether the reply has not expired, and the server has accepted a
// read or TOUCH of each of its keys within upstream.TrustFor.
func (f *Fill) inTime(now time.Time) bool {
	if !now.Before(f.expires) {
		return false
	}
	if now.Sub(f.began) < upstream.TrustFor {
		return true
	}
	for _, w := range f.watches {
		if !w.Accepted(now) {
			return false
		}
	}
	return true
}

// follows says whether all the fill's watches began after a hand-over.
func (f *Fill) follows(handover uint64) bool {
	for _, w := range f.watches {
		if w.handover < handover {
			return false
		}
	}
	return true
}

func (f *Fill) serve(now time.Time) []byte {
	touch := now.Sub(f.began) >= upstream.TouchAfter
	for _, w := range f.watches {
		if !w.served.Load() { // a store on every hit would make cores contend for the cache line
			w.served.Store(true)
		}
		if touch {
			w.Touch(now)
		}
	}
	return f.reply
}
