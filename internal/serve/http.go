package serve

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// shutdownTimeout is how long open requests have to finish when the server stops.
const shutdownTimeout = time.Second

// idleGrace is that time for connections that are between requests, or in a health check.
const idleGrace = 100 * time.Millisecond

// HTTP serves on l until ctx ends, with TLS if secure is set. It limits the
// time and memory that a peer can take up, and answers /healthz and /readyz however many peers there are.
func HTTP(ctx context.Context, l net.Listener, secure *tls.Config, handler http.Handler, log *slog.Logger) {
	BusyHTTP(ctx, l, secure, handler, HTTPConnections(), log)
}

// BusyHTTP is HTTP for a port that keeps this many connections.
func BusyHTTP(ctx context.Context, l net.Listener, secure *tls.Config, handler http.Handler, connections int, log *slog.Logger) {
	visitors := newCrowd(connections, log)
	server := &http.Server{
		Handler:           visitors.limit(handler),
		ConnContext:       visitors.admit,
		ConnState:         visitors.noteState,
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      2 * time.Minute,
		IdleTimeout:       time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	if secure != nil {
		l = tls.NewListener(l, secure)
	}

	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the HTTP server has stopped", "error", err)
		}
	}()
	<-ctx.Done()

	// Shutdown would wait for connections that have not sent a request yet.
	defer time.AfterFunc(idleGrace, visitors.closeIdle).Stop()
	shutdownCtx, cancel := context.WithTimeout(context.Background(), shutdownTimeout)
	defer cancel()
	if err := server.Shutdown(shutdownCtx); err != nil {
		_ = server.Close()
	}
	<-stopped
}
