package serve

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

// startHTTP serves until the test ends. A request is under way until its body has come.
func startHTTP(t *testing.T) (address string, underWay *atomic.Int64) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	underWay = new(atomic.Int64)
	handler := http.HandlerFunc(func(_ http.ResponseWriter, in *http.Request) {
		underWay.Add(1)
		defer underWay.Add(-1)
		_, _ = io.Copy(io.Discard, in.Body)
	})

	ctx, stop := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { HTTP(ctx, l, nil, handler, slog.New(slog.DiscardHandler)) })
	t.Cleanup(serving.Wait)
	t.Cleanup(stop)
	return l.Addr().String(), underWay
}

func dialAndSend(t *testing.T, address, text string) net.Conn {
	conn, err := net.Dial("tcp", address)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	_, _ = io.WriteString(conn, text)
	return conn
}

// requireStatus also fails if the answer had to wait for another connection's timeout.
func requireStatus(t *testing.T, url string, want int) {
	t.Helper()
	start := time.Now()
	if status, reply := testkit.Get(t, url); status != want || time.Since(start) > 3*time.Second {
		t.Fatalf("%s answered %d after %v, want %d: %s", url, status, time.Since(start), want, reply)
	}
}

func slowRequest(path string) string {
	return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n", path)
}

func TestIdleConnectionsMakeRoom(t *testing.T) {
	for name, text := range map[string]string{
		"silent":              "",
		"half a header":       "GET / HTTP/1.1\r\n",
		"kept alive":          "GET / HTTP/1.1\r\nHost: a\r\n\r\n",
		"a slow health check": slowRequest("/healthz"),
	} {
		t.Run(name, func(t *testing.T) {
			address, _ := startHTTP(t)
			for range HTTPConnections() + 50 {
				dialAndSend(t, address, text)
			}
			requireStatus(t, "http://"+address+"/metrics", http.StatusOK)
		})
	}
}

func TestTooManyRequestsAreRefusedButNotHealthChecks(t *testing.T) {
	address, underWay := startHTTP(t)
	most := HTTPConnections() * 3 / 4
	var slow []net.Conn
	for range most {
		slow = append(slow, dialAndSend(t, address, slowRequest("/")))
	}
	testkit.Eventually(t, "all are under way", func() bool { return underWay.Load() == int64(most) })
	for range HTTPConnections() / 2 {
		dialAndSend(t, address, slowRequest("/"))
	}

	requireStatus(t, "http://"+address+"/metrics", http.StatusServiceUnavailable)
	requireStatus(t, "http://"+address+"/healthz", http.StatusOK)
	requireStatus(t, "http://"+address+"/readyz", http.StatusOK)
	if n := underWay.Load(); n != int64(most) {
		t.Errorf("%d of %d requests are still under way", n, most)
	}

	for _, conn := range slow {
		testkit.Must(t, conn.Close())
	}
	testkit.Eventually(t, "requests are served again", func() bool {
		status, _ := testkit.Get(t, "http://"+address+"/metrics")
		return status == http.StatusOK
	})
}
