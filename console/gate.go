package console

import (
	"crypto/rand"
	"crypto/subtle"
	"maps"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	// After loginBurst wrong guesses, an address may guess once in loginEvery. An
	// account has more, so that one stranger cannot lock its owner out.
	loginBurst, loginEvery     = 10, 10 * time.Second
	accountBurst, accountEvery = 30, 3 * time.Second
	maxLimiters                = 10_000
)

// A gate guards the ways in that take a guessable secret.
type gate struct {
	mu       sync.Mutex
	limiters map[string]*rate.Limiter

	setup sync.Mutex
	code  string // of the setup link; empty when there is none
}

func newGate(offerSetup bool) *gate {
	g := &gate{limiters: map[string]*rate.Limiter{}}
	if offerSetup {
		g.code = rand.Text()
	}
	return g
}

func (g *gate) setupCode() string {
	g.setup.Lock()
	defer g.setup.Unlock()
	return g.code
}

// withSetupCode runs create if code is right, and spends the code if that succeeds.
func (g *gate) withSetupCode(code string, create func() error) error {
	g.setup.Lock()
	defer g.setup.Unlock()
	if g.code == "" || subtle.ConstantTimeCompare([]byte(code), []byte(g.code)) != 1 {
		return refuse(http.StatusForbidden, "this setup link is wrong or used up; the console prints a new one when it starts without accounts, or with --reset-admin")
	}
	err := create()
	if err == nil {
		g.code = ""
	}
	return err
}

// guess counts an attempt at the account's password. If that was right, the caller gives it back with refund.
func (g *gate) guess(r *request, account string) (refund func(), err error) {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	now := time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.limiters) >= maxLimiters {
		maps.DeleteFunc(g.limiters, func(_ string, l *rate.Limiter) bool { return l.TokensAt(now) >= float64(l.Burst()) })
	}
	var taken []*rate.Reservation
	take := func(key string, every time.Duration, burst int) bool {
		if g.limiters[key] == nil && len(g.limiters) < maxLimiters {
			g.limiters[key] = rate.NewLimiter(rate.Every(every), burst)
		}
		if l := g.limiters[key]; l != nil && l.TokensAt(now) >= 1 {
			taken = append(taken, l.ReserveN(now, 1))
			return true
		}
		return false
	}
	if !take("address "+host, loginEvery, loginBurst) || !take("account "+shorten(account, maxNameLength), accountEvery, accountBurst) {
		r.out.Header().Set("Retry-After", "10")
		return nil, refuse(http.StatusTooManyRequests, "too many attempts; wait a minute and try again")
	}
	return func() {
		for _, reservation := range taken {
			reservation.CancelAt(now)
		}
	}, nil
}
