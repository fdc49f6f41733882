// Command driver is one client, worked from standard input. It is compiled in
// each release's tree and in today's, so it may use only what they all export.
//
// Each line of input is a JSON list of a command and its arguments. Each gets
// one line of output, with a result or an error:
//
//	["use", "sku__1", "5"]
//	{"result":"false"}
//
// To add a command, add a case to [driver.run].
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clientprom"
)

const (
	commandTimeout = 30 * time.Second
	// The test asks again and again whether the client is ready, so one attempt is short.
	readyTimeout = 100 * time.Millisecond
)

type reply struct {
	Result string `json:"result"`
	Error  string `json:"error,omitempty"`
}

type driver struct {
	client *client.Client
	cache  *client.Cache[string]
}

func main() {
	var config client.Config
	etcd := flag.String("etcd", "", "etcd's URL")
	flag.StringVar(&config.App, "app", "", "the app's name")
	flag.StringVar(&config.Token, "token", "", "the app's token")
	flag.StringVar(&config.Username, "etcd-user", "", "the etcd user")
	flag.StringVar(&config.Password, "etcd-password", "", "that user's password")
	flag.Parse()
	config.Endpoints = []string{*etcd}

	if err := serve(config); err != nil {
		log.Fatal(err)
	}
}

// serve answers commands until the input ends.
func serve(config client.Config) error {
	c, err := client.New(context.Background(), config)
	if err != nil {
		return err
	}
	defer c.Close()
	cache, err := client.NewCache(c, client.CacheConfig[string]{})
	if err != nil {
		return err
	}
	d := driver{client: c, cache: cache}

	commands := json.NewDecoder(os.Stdin)
	replies := json.NewEncoder(os.Stdout)
	for {
		var words []string
		err := commands.Decode(&words)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}

		result, err := d.run(words[0], words[1:])
		answer := reply{Result: result}
		if err != nil {
			answer.Error = err.Error()
		}
		if err := replies.Encode(answer); err != nil {
			return err
		}
	}
}

func (d driver) run(command string, args []string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()

	switch command {
	case "ready":
		return "", d.ready(ctx)
	case "use": // KEY COUNT
		count, err := strconv.ParseInt(args[1], 10, 64)
		if err != nil {
			return "", err
		}
		return strconv.FormatBool(d.client.Use(args[0], count, client.RedisKey)), nil
	case "peek": // KEY
		return strconv.FormatBool(d.client.Peek(args[0])), nil
	case "get": // KEY VALUE, where VALUE is what a load would find.
		return d.cache.Get(ctx, args[0], func(context.Context, string) (string, error) { return args[1], nil })
	case "invalidate": // KEY
		return "", d.client.Invalidate(ctx, args[0])
	case "remove": // KEY
		return "", d.client.Remove(ctx, args[0])
	case "metrics":
		return d.metrics(), nil
	case "schema":
		return schema(), nil
	}
	return "", fmt.Errorf("unknown command %q", command)
}

// ready succeeds if the client is connected to every worker.
func (d driver) ready(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, readyTimeout)
	defer cancel()
	if err := d.client.WaitReady(ctx); err != nil {
		return err
	}
	if stats := d.client.Stats(); stats.Connected < stats.Workers {
		return fmt.Errorf("connected to %d of %d workers", stats.Connected, stats.Workers)
	}
	return nil
}

// metrics returns what Prometheus would scrape.
func (d driver) metrics() string {
	registry := prometheus.NewRegistry()
	registry.MustRegister(clientprom.NewCollector(d.client))

	scrape := httptest.NewRecorder()
	request := httptest.NewRequest(http.MethodGet, "/metrics", nil)
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(scrape, request)
	return scrape.Body.String()
}
