package cache

import (
	"bytes"
	"time"
)

// refusalLasts is how long reads are simply relayed after one that gave nothing to keep.
const refusalLasts = time.Second

// A Fill is a read on its way to Redis, and then the reply that it brought.
// Whoever was given it must call Finish or Abandon, once.
type Fill struct {
	cache   *Cache
	id      string
	watches []*watch // one for each key, in order
	began   time.Time
	done    chan struct{}

	// These do not change once done is closed.
	reply   []byte
	expires time.Time
}

// startFill is called with c.mu held.
func (c *Cache) startFill(id string, watches []*watch, now time.Time) *Fill {
	f := &Fill{cache: c, id: id, watches: watches, began: now, done: make(chan struct{}), expires: now.Add(c.maxAge)}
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
	defer f.cache.mu.Unlock()
	f.cache.replies.Set(f.id, f)
	f.end()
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

func (f *Fill) inTime(now time.Time) bool { return now.Before(f.expires) }

func (f *Fill) serve() Step {
	for _, w := range f.watches {
		if !w.served.Load() { // a store on every hit would make cores fight over the line
			w.served.Store(true)
		}
	}
	return Step{Reply: f.reply}
}
