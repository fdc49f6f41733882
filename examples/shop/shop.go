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
	"github.com/hotkey/hotkey/client/clientprom"
)

type shop struct {
	hotkeys  *client.Client
	products *client.Cache[[]byte]
	db       *redis.Client
}

func newShop(hotkeys *client.Client, db *redis.Client) (http.Handler, error) {
	products, err := client.NewCache(hotkeys, client.CacheConfig[[]byte]{
		MaxWeight: 64 << 20,
		Weigh:     func(key string, page []byte) uint32 { return uint32(len(key) + len(page)) },
	})
	if err != nil {
		return nil, err
	}
	metrics := prometheus.NewRegistry()
	metrics.MustRegister(clientprom.NewCollector(hotkeys))
	s, mux := &shop{hotkeys, products, db}, http.NewServeMux()
	mux.Handle("GET /products/{id}", s.throttle(s.read))
	mux.Handle("PUT /products/{id}", s.throttle(s.write))
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
	return mux, nil
}

// throttle turns away a user whose requests, over all instances, have reached the threshold.
func (s *shop) throttle(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		// A real shop would take the user from its session.
		if user := r.Header.Get("X-User"); user != "" && s.hotkeys.Use("user__"+user, 1, client.Blacklist) {
			w.Header().Set("Retry-After", "30")
			http.Error(w, "too many requests", http.StatusTooManyRequests)
			return
		}
		next(w, r)
	}
}

func (s *shop) read(w http.ResponseWriter, r *http.Request) {
	switch page, err := s.products.Get(r.Context(), "sku__"+r.PathValue("id"), s.load); {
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
		return nil, client.ErrNotFound // so that a run on a missing product spares Redis too
	}
	return page, err
}

func (s *shop) write(w http.ResponseWriter, r *http.Request) {
	key := "sku__" + r.PathValue("id")
	page, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<20))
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
