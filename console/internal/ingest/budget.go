package ingest

import (
	"fmt"
	"io"
	"sync/atomic"
)

const (
	// maxUnfinished bounds the bytes of all feeds' half-read frames, beyond the first ownBytes of each.
	maxUnfinished = 64 << 20
	ownBytes      = 16 << 10
)

// A budgetReader reads one feed, and fails once the half-read frames of all feeds are too large.
type budgetReader struct {
	source io.Reader
	total  *atomic.Int64 // shared by all feeds
	read   int64         // since the last whole frame
}

func (b *budgetReader) charged() int64 { return max(0, b.read-ownBytes) }

func (b *budgetReader) Read(p []byte) (int, error) {
	if b.charged() > 0 && b.total.Load() > maxUnfinished {
		return 0, fmt.Errorf("the feeds' half-read frames are over %d MiB; check that --allow admits only workers",
			maxUnfinished>>20)
	}
	n, err := b.source.Read(p)

	before := b.charged()
	b.read += int64(n)
	b.total.Add(b.charged() - before)
	return n, err
}

// release gives back what the last frame has taken.
func (b *budgetReader) release() {
	b.total.Add(-b.charged())
	b.read = 0
}
