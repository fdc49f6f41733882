// Package pace spaces out retries and polls.
package pace

import (
	"context"
	"math/rand/v2"
	"time"
)

// Sleep waits for d, or until ctx ends. It returns ctx's error.
func Sleep(ctx context.Context, d time.Duration) error {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
	}
	return ctx.Err()
}

// Repeat calls step, with a pause after each call, until ctx ends.
func Repeat(ctx context.Context, pause time.Duration, step func()) {
	for {
		step()
		if Sleep(ctx, pause) != nil {
			return
		}
	}
}

// Between returns a random duration from low to just under high, which must be greater.
// Such jitter keeps instances from all retrying at once.
func Between(low, high time.Duration) time.Duration { return low + rand.N(high-low) }

// A Backoff is a series of pauses that doubles from Min to Max.
type Backoff struct {
	Min, Max time.Duration
	last     time.Duration
}

// Next returns the next pause.
func (b *Backoff) Next() time.Duration {
	b.last = min(max(2*b.last, b.Min), b.Max)
	return b.last
}

// Reset starts the series again at Min.
func (b *Backoff) Reset() { b.last = 0 }
