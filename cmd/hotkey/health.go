package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

const (
	healthTimeout = 3 * time.Second
	// maxHealthBody is how many bytes of a failing page go into the error.
	maxHealthBody = 500
)

func healthCommand() *cobra.Command {
	cmd := leafCommand("health [URL]", "Succeed if a health page does, for images that have no curl",
		"hotkey health",
		"hotkey health http://127.0.0.1:9111/readyz")
	describe(cmd, "Without a URL it asks /healthz on this host, at the port in --http.")
	address := cmd.Flags().String("http", ":9111", "the server's `HOST:PORT`")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return checkHealth(cmd.Context(), args[0])
		}
		return checkHealth(cmd.Context(), healthURL(*address))
	}
	return cmd
}

// healthURL returns the health page of a server that listens on address.
func healthURL(address string) string {
	if strings.HasPrefix(address, ":") {
		address = "127.0.0.1" + address
	}
	return "http://" + address + "/healthz"
}

func checkHealth(ctx context.Context, url string) error {
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return usageError{err}
	}

	// Unlike the default transport, a new one never goes through a proxy.
	response, err := new(http.Transport).RoundTrip(request)
	if err != nil {
		return fmt.Errorf("%s: %w", url, err)
	}
	defer func() { _ = response.Body.Close() }()

	body, _ := io.ReadAll(io.LimitReader(response.Body, maxHealthBody)) // The status alone decides.
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s: %s", url, response.Status, strings.TrimSpace(string(body)))
	}
	return nil
}
