package auth

import (
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	// After addressBurst wrong guesses, an address may guess once in addressInterval.
	addressBurst    = 10
	addressInterval = 10 * time.Second

	// An account is allowed more, so that one stranger cannot lock its owner out.
	accountBurst    = 30
	accountInterval = 3 * time.Second

	// While this many addresses and accounts have recent wrong guesses, any others are refused.
	maxBuckets = 10_000
)

// ErrTooManyGuesses refuses an attempt without a look at its password.
var ErrTooManyGuesses = errors.New("too many attempts; wait a minute and try again")

// A GuessLimiter limits wrong passwords by address and by account, with a token bucket for each.
type GuessLimiter struct {
	mu      sync.Mutex
	buckets map[string]*rate.Limiter
}

// NewGuessLimiter returns a GuessLimiter that has seen no guesses.
func NewGuessLimiter() *GuessLimiter {
	return &GuessLimiter{buckets: map[string]*rate.Limiter{}}
}

// Guess counts an attempt from address at the account's password. If the password
// turns out to be right, call refund. Counting comes first so that many attempts at
// once cannot all pass while their passwords are being checked.
func (g *GuessLimiter) Guess(address, account string, now time.Time) (refund func(), err error) {
	g.mu.Lock()
	defer g.mu.Unlock()

	if len(g.buckets) >= maxBuckets {
		g.evictFullBuckets(now)
	}

	byAddress := g.reserve("address "+address, addressInterval, addressBurst, now)
	if byAddress == nil {
		return nil, ErrTooManyGuesses
	}

	// A name is cut to bound its memory, but stays too long to be taken for a real account's.
	accountKey := fmt.Sprintf("account %.*s", maxNameLength+1, account)
	byAccount := g.reserve(accountKey, accountInterval, accountBurst, now)
	if byAccount == nil {
		return nil, ErrTooManyGuesses
	}

	return func() {
		byAddress.CancelAt(now)
		byAccount.CancelAt(now)
	}, nil
}

// evictFullBuckets loses nothing, as a full bucket is the same as a new one.
func (g *GuessLimiter) evictFullBuckets(now time.Time) {
	maps.DeleteFunc(g.buckets, func(_ string, bucket *rate.Limiter) bool {
		return bucket.TokensAt(now) >= float64(bucket.Burst())
	})
}

// reserve takes one guess from a bucket. It returns nil if the bucket is empty, or there is no room to make it.
func (g *GuessLimiter) reserve(key string, interval time.Duration, burst int, now time.Time) *rate.Reservation {
	bucket := g.buckets[key]
	if bucket == nil {
		if len(g.buckets) >= maxBuckets {
			return nil
		}
		bucket = rate.NewLimiter(rate.Every(interval), burst)
		g.buckets[key] = bucket
	}

	if bucket.TokensAt(now) < 1 {
		return nil
	}
	return bucket.ReserveN(now, 1)
}
