package pace

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestSleepEndsWithItsTimeOrItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		began := time.Now()

		if err := Sleep(ctx, time.Second); err != nil || time.Since(began) != time.Second {
			t.Errorf("Sleep = %v after %v, want nil after 1s", err, time.Since(began))
		}
		if err := Sleep(ctx, time.Hour); !errors.Is(err, context.DeadlineExceeded) || time.Since(began) != 3*time.Second {
			t.Errorf("Sleep = %v after %v, want the context's error after 3s", err, time.Since(began))
		}
		if Sleep(ctx, 0) == nil {
			t.Error("a Sleep of no time hides that its context has ended")
		}
	})
}

func TestRepeatPausesAfterEachStep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 8*time.Second)
		defer cancel()
		began := time.Now()

		var seconds []float64
		Repeat(ctx, 2*time.Second, func() {
			seconds = append(seconds, time.Since(began).Seconds())
			time.Sleep(time.Second)
		})
		if want := []float64{0, 3, 6}; !slices.Equal(seconds, want) {
			t.Errorf("the steps began after %v s, want %v", seconds, want)
		}
	})
}

func TestBetweenCoversItsRange(t *testing.T) {
	seen := map[time.Duration]bool{}
	for range 1000 {
		seen[Between(5, 8)] = true
	}
	if len(seen) != 3 || !seen[5] || !seen[6] || !seen[7] {
		t.Errorf("Between(5, 8) returned %v", seen)
	}
}

func TestBackoffDoublesUpToItsMaximumUntilReset(t *testing.T) {
	b := Backoff{Min: 2, Max: 10}
	got := []time.Duration{b.Next(), b.Next(), b.Next(), b.Next(), b.Next()}
	b.Reset()
	got = append(got, b.Next(), b.Next())

	if want := []time.Duration{2, 4, 8, 10, 10, 2, 4}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
