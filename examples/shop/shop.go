package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/redis/go-redis/v9"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clienthttp"
	"github.com/hotkey/hotkey/client/clientprom"
)

const (
	// These match the keys in rules.yaml.
	productPrefix = "sku__"
	userPrefix    = "user__"

	maxCacheBytes   = 64 << 20
	maxProductBytes = 1 << 20
)

type shop struct {
	hotkeys  *client.Client
	products *client.Cache[[]byte]
	db       *redis.Client
}

func newShop(hotkeys *client.Client, db *redis.Client) (http.Handler, error) {
	products, err := client.NewCache(hotkeys, client.CacheConfig[[]byte]{
		MaxWeight: maxCacheBytes,
		Weigh:     func(key string, page []byte) uint32 { return uint32(len(key) + len(page)) },
	})
	if err != nil {
		return nil, err
	}
	s := &shop{hotkeys: hotkeys, products: products, db: db}

	metrics := prometheus.NewRegistry()
	metrics.MustRegister(clientprom.NewCollector(hotkeys))

	// The limit is on each user's requests over all instances. A real shop would take the user from its session.
	throttle := clienthttp.Limit(hotkeys, clienthttp.ByHeader(userPrefix, "X-User"))

	mux := http.NewServeMux()
	mux.Handle("GET /products/{id}", throttle(http.HandlerFunc(s.read)))
	mux.Handle("PUT /products/{id}", throttle(http.HandlerFunc(s.write)))
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
	return mux, nil
}

func (s *shop) read(w http.ResponseWriter, r *http.Request) {
	key := productPrefix + r.PathValue("id")
	page, err := s.products.Get(r.Context(), key, s.load)
	switch {
	case errors.Is(err, client.ErrNotFound):
		http.NotFound(w, r)
	case err != nil:
		unavailable(w, err)
	default:
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = w.Write(page)
	}
}

func (s *shop) load(ctx context.Context, key string) ([]byte, error) {
	page, err := s.db.Get(ctx, key).Bytes()
	if errors.Is(err, redis.Nil) {
		// This answer is cached too, so a rush on a missing product does not reach Redis.
		return nil, client.ErrNotFound
	}
	return page, err
}

func (s *shop) write(w http.ResponseWriter, r *http.Request) {
	key := productPrefix + r.PathValue("id")
	page, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxProductBytes))
	if err != nil {
		http.Error(w, "a product may have 1 MiB", http.StatusRequestEntityTooLarge)
		return
	}

	// Once the write is under way, a caller who hangs up must not skip the invalidation.
	ctx := context.WithoutCancel(r.Context())
	if err := s.db.Set(ctx, key, page, 0).Err(); err != nil {
		unavailable(w, err)
		return
	}
	if err := s.hotkeys.Invalidate(ctx, key); err != nil {
		slog.Warn("other instances may serve the old product until it expires", "error", err)
	}
	w.WriteHeader(http.StatusNoContent)
}

func unavailable(w http.ResponseWriter, err error) {
	slog.Error("Redis has failed", "error", err)
	http.Error(w, "try again later", http.StatusServiceUnavailable)
}
