// Package buffers lends memory to connections while they have bytes in flight, so that an idle connection holds none.
//
// A connection whose peer is slow keeps what it has borrowed. So the pool also reports memory pressure,
// under which connections use small buffers. The pool never refuses a request, and never blocks.
package buffers

import (
	"sync"
	"sync/atomic"

	"github.com/panjf2000/gnet/v2/pkg/pool/byteslice"
)

const (
	// Small is what a connection may hold for each purpose while memory is tight.
	Small = 4 << 10
	// Large is the most that is worth reading or writing at once.
	Large = 64 << 10

	tightAt     = 24 << 20
	exhaustedAt = 48 << 20
	// leastSize is the smallest buffer that Append allocates, to skip the first few steps of growth.
	leastSize = 1 << 10
)

// A Pool is safe for concurrent use. The zero value is ready to use.
type Pool struct {
	free byteslice.Pool
	lent atomic.Int64

	mu     sync.Mutex
	pinned map[*byte]int // reference counts, by the address of a reply's first byte
}

// Get lends a buffer of this length.
func (p *Pool) Get(length int) []byte {
	buffer := p.free.Get(length)
	p.Charge(cap(buffer))
	return buffer
}

// Put takes back a buffer from Get or Append, which may be nil.
func (p *Pool) Put(buffer []byte) {
	if buffer != nil {
		p.Charge(-cap(buffer))
		p.free.Put(buffer)
	}
}

// Append is the built-in append for a buffer that is nil or lent.
func (p *Pool) Append(buffer, data []byte) []byte {
	if length := len(buffer) + len(data); length > cap(buffer) {
		larger := p.Get(max(length, leastSize))[:len(buffer)]
		copy(larger, buffer)
		p.Put(buffer)
		buffer = larger
	}
	return append(buffer, data...)
}

// Charge counts memory that a connection holds in another form. A negative amount gives it back.
func (p *Pool) Charge(bytes int) { p.lent.Add(int64(bytes)) }

// Pin counts a cached reply that a connection keeps alive, as the cache may evict it meanwhile.
// However many connections hold it, it counts once. One of up to Small bytes is not worth counting.
func (p *Pool) Pin(reply []byte) { p.addPins(reply, 1) }

// Unpin undoes one Pin.
func (p *Pool) Unpin(reply []byte) { p.addPins(reply, -1) }

func (p *Pool) addPins(reply []byte, change int) {
	if len(reply) <= Small {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.pinned == nil {
		p.pinned = map[*byte]int{}
	}

	id := &reply[0]
	before := p.pinned[id]
	p.pinned[id] += change
	if before == 0 {
		p.Charge(len(reply))
	}
	if p.pinned[id] == 0 {
		delete(p.pinned, id)
		p.Charge(-len(reply))
	}
}

// Lent returns the bytes that connections hold.
func (p *Pool) Lent() int64 { return p.lent.Load() }

// Tight says whether there is memory pressure, so that connections should use small buffers.
func (p *Pool) Tight() bool { return p.Lent() > tightAt }

// Limit returns usual, or Small while memory is tight.
func (p *Pool) Limit(usual int) int {
	if p.Tight() {
		return Small
	}
	return usual
}

// Exhausted says whether memory pressure is so high that connections should skip all optional buffering.
func (p *Pool) Exhausted() bool { return p.Lent() > exhaustedAt }
