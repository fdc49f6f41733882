package dev

import (
	"context"
	"log/slog"
)

// A drainHandler logs the warnings of a proxy that is stopping as information.
//
// A proxy warns when it cuts off a command, and advises a longer drain. Here that is
// intended: a consumer's BLPOP never finishes, and there is no other proxy to move to.
type drainHandler struct {
	slog.Handler
	stopping <-chan struct{}
}

func (h drainHandler) Handle(ctx context.Context, record slog.Record) error {
	select {
	case <-h.stopping:
		if record.Level == slog.LevelWarn {
			record.Level = slog.LevelInfo
		}
	default:
	}

	if !h.Enabled(ctx, record.Level) {
		return nil
	}
	return h.Handler.Handle(ctx, record)
}

func (h drainHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return drainHandler{Handler: h.Handler.WithAttrs(attrs), stopping: h.stopping}
}

func (h drainHandler) WithGroup(name string) slog.Handler {
	return drainHandler{Handler: h.Handler.WithGroup(name), stopping: h.stopping}
}
