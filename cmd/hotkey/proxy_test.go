package main

import (
	"log/slog"
	"testing"

	"github.com/hotkey/hotkey/proxy"
)

func TestClientsAreFittedToTheContainer(t *testing.T) {
	for _, c := range []struct {
		redis        string
		limit, cache int64
		want         int
	}{
		{redis: "redis://r", limit: 0, cache: 64 << 20, want: 10_000},
		{redis: "redis://r", limit: 1 << 30, cache: 64 << 20, want: 10_000},
		{redis: "redis://r", limit: 256 << 20, cache: 64 << 20, want: 3072},
		{redis: "rediss://r", limit: 256 << 20, cache: 64 << 20, want: 2048},
		{redis: "redis://r", limit: 96 << 20, cache: 1 << 30, want: 768},
	} {
		config := proxy.Config{Redis: c.redis, MaxMemory: c.cache, MaxConnections: 10_000}
		config.Client.Logger = slog.New(slog.DiscardHandler)
		fitToMemory(&config, c.limit)
		if config.MaxConnections != c.want {
			t.Errorf("%+v: got %d", c, config.MaxConnections)
		}
	}
}
