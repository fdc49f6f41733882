// Package logs keeps a log from harming its server: a flood of events does not
// become a flood of lines, and an output that blocks or fails holds up nobody.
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
	return slog.New(handler{
		Handler: log.Handler(),
		limits:  &limits{byMessage: map[string]*messageLimit{}},
	})
}

type handler struct {
	slog.Handler
	limits *limits
}

// limits is shared by a logger and all that are derived from it.
type limits struct {
	mu        sync.Mutex
	byMessage map[string]*messageLimit
}

type messageLimit struct {
	rate    *rate.Limiter
	dropped int // since the last line that was logged
}

// allow says whether r may be logged and, if so, how many like it were dropped before it.
func (l *limits) allow(r slog.Record) (allowed bool, dropped int) {
	l.mu.Lock()
	defer l.mu.Unlock()

	limit := l.byMessage[r.Message]
	if limit == nil {
		limit = &messageLimit{rate: rate.NewLimiter(perSecond, burst)}
		l.byMessage[r.Message] = limit
	}
	if !limit.rate.AllowN(r.Time, 1) {
		limit.dropped++
		return false, 0
	}

	dropped = limit.dropped
	limit.dropped = 0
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
	return handler{Handler: h.Handler.WithAttrs(attrs), limits: h.limits}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{Handler: h.Handler.WithGroup(name), limits: h.limits}
}
