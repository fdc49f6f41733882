package bench

import (
	"context"
	"time"

	"github.com/hotkey/hotkey/internal/pace"
)

// workerTimeout is how long a worker may take to accept, read or confirm anything.
const workerTimeout = time.Minute

// trySend sends on a buffered channel unless it is full.
func trySend[T any](c chan<- T, value T) {
	select {
	case c <- value:
	default:
	}
}

// sleepUntil returns early, with an error, if ctx ends.
func sleepUntil(ctx context.Context, t time.Time) error { return pace.Sleep(ctx, time.Until(t)) }

// timeFor returns how long n events take at rate events a second.
func timeFor(n int64, rate float64) time.Duration {
	return time.Duration(float64(n) / rate * float64(time.Second))
}
