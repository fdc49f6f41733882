package ratelimit

import "time"

// A worker hears of requests in batches, and late. A key that keeps to its limit can therefore seem to use, at one
// moment, all that it earned while its reports were on their way. So a bucket may save up that much besides its burst.
//
// Allowing for the worst delay would let every flood run for seconds. So a key has two buckets,
// and is over its limit if either is overdrawn:
//
//	bucket   is charged                  and may save up
//	prompt   reports that came in time   a round, and promptDelay
//	patient  all reports                 MaxAge
const (
	promptDelay = 50 * time.Millisecond
	// MaxAge is how long ago the first request of a report may have been. An older report is not charged.
	MaxAge = 6 * time.Second

	// A debt is forgiven beyond the time that these take to repay, whichever is longer.
	maxDebt     = 5 * time.Second
	maxDebtUses = 5
)

// A bucket is a key's two buckets on its worker. Each is the time at which it will have its burst again.
type bucket struct{ prompt, patient time.Duration }

// fullBucket has saved up all that it may.
func fullBucket(now time.Duration) bucket { return bucket{prompt: now - MaxAge, patient: now - MaxAge} }

// charge takes n admitted requests, of which the first was made age ago. horizon is the most that the prompt bucket may save up.
func (b *bucket) charge(rate Rate, n int64, age, horizon, now time.Duration) {
	deepest := now + rate.capacity + max(maxDebt, rate.cost(maxDebtUses))
	b.patient = min(deepest, max(b.patient, now-MaxAge)+rate.cost(n))
	if age <= horizon {
		b.prompt = min(deepest, max(b.prompt, now-horizon)+rate.cost(n))
	}
}

func (b *bucket) full() time.Duration { return max(b.prompt, b.patient) }

// balance returns how many requests the key has left. It is negative for a debt.
func (b *bucket) balance(rate Rate, now time.Duration) float64 {
	return float64(now+rate.capacity-b.full()) / float64(rate.each)
}
