package client

import "github.com/hotkey/hotkey/internal/traffic"

// A source is where a read has got its result.
type source bool

const (
	fromLoad   source = false // the caller's own
	fromMemory source = true  // or from another caller's load
)

// source may be called on nil, which stands for a cold key, and only once the waiter has left its queue.
func (w *waiter[V]) source() source { return source(w != nil && w.served && !w.leads) }

// measures says whether reads must be passed to measure. It is apart from that so that it is inlined.
func (c *Cache[V]) measures() bool { return c.bytesOf != nil || c.core.Observed() }

// measure counts a read's bytes, and offers the read for the sample of the traffic.
func (c *Cache[V]) measure(key string, r result[V], from source) {
	var bytes uint32
	if c.bytesOf != nil && r.err == nil {
		bytes = c.bytesOf(key, r.value)
		c.core.CountBytes(int64(bytes))
	}
	if !c.core.Observed() {
		return
	}

	load := traffic.Load{Uses: traffic.Count{Sum: 1}, Bytes: traffic.Count{Sum: float64(bytes)}, Largest: float64(bytes)}
	if from == fromMemory {
		load.Served = 1
	}
	c.core.Observe(key, "", load)
}
