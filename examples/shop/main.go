// Shop is a small service over Redis that shows hotkey at work. It serves hot
// products from memory, invalidates them on a write, and answers 429 to a
// user who is over the rate limit. Its rules are in rules.yaml.
package main

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/hotkey/hotkey/client"
)

func main() {
	listen := flag.String("listen", "127.0.0.1:8080", "HOST:PORT to serve on")
	redisAddress := flag.String("redis", "127.0.0.1:6379", "Redis's HOST:PORT")
	etcd := flag.String("etcd", "http://127.0.0.1:2379", "etcd's URLs, separated by commas")
	flag.Parse()
	if err := run(*listen, *redisAddress, strings.Split(*etcd, ",")); err != nil {
		slog.Error("the shop has stopped", "error", err)
		os.Exit(1)
	}
}

func run(listen, redisAddress string, etcd []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	hotkeys, err := client.New(ctx, client.Config{
		App:       "shop",
		Endpoints: etcd,
		Token:     os.Getenv("HOTKEY_TOKEN"),
	})
	if err != nil {
		return err
	}
	defer hotkeys.Close()

	db := redis.NewClient(&redis.Options{Addr: redisAddress})
	defer func() { _ = db.Close() }()

	handler, err := newShop(hotkeys, db)
	if err != nil {
		return err
	}

	server := &http.Server{Addr: listen, Handler: handler, ReadHeaderTimeout: 5 * time.Second}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	slog.Info("the shop is open", "address", listen)
	if err := server.ListenAndServe(); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
