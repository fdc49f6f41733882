// Package logs keeps a flood of events from becoming a flood of log lines.
package logs

import (
	"context"
	"log/slog"
	"sync"

	"golang.org/x/time/rate"
)

// Each message may be logged this often, after a first burst.
const (
	perSecond = 10
	burst     = 100
)

// Limit returns a logger that drops lines whose message is repeated too fast.
// The next such line says how many were dropped. Messages must be constants.
// A nil log stands for the default logger.
func Limit(log *slog.Logger) *slog.Logger {
	if log == nil {
		log = slog.Default()
	}
	return slog.New(handler{log.Handler(), &limits{byMessage: map[string]*limit{}}})
}

type handler struct {
	slog.Handler
	limits *limits
}

type limits struct {
	mu        sync.Mutex
	byMessage map[string]*limit
}

type limit struct {
	rate    *rate.Limiter
	dropped int
}

func (l *limits) allow(r slog.Record) (allowed bool, dropped int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	m := l.byMessage[r.Message]
	if m == nil {
		m = &limit{rate: rate.NewLimiter(perSecond, burst)}
		l.byMessage[r.Message] = m
	}
	if !m.rate.AllowN(r.Time, 1) {
		m.dropped++
		return false, 0
	}
	dropped, m.dropped = m.dropped, 0
	return true, dropped
}

func (h handler) Handle(ctx context.Context, r slog.Record) error {
	allowed, dropped := h.limits.allow(r)
	if !allowed {
		return nil
	}
	if dropped > 0 {
		r = r.Clone()
		r.AddAttrs(slog.Int("lines_dropped", dropped))
	}
	return h.Handler.Handle(ctx, r)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.limits}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.limits}
}
