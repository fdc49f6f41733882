package system

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

// withFewDescriptors returns a command that runs hotkey with 128 file descriptors.
func withFewDescriptors() []string {
	return []string{"sh", "-c", `ulimit -n 128 && exec "$@"`, "sh", "hotkey"}
}

// overfill opens more connections than there are descriptors, and returns the last.
func overfill(t *testing.T, address string) (last *testkit.Peer) {
	for range 200 {
		last = testkit.Dial(t, address, "shop")
	}
	return last
}

// requirePromptHealth allows less time than the timeouts that would make room.
func requirePromptHealth(t *testing.T, address string) {
	t.Helper()
	start := time.Now()
	status, reply := testkit.Get(t, "http://"+address+"/healthz")
	if took := time.Since(start); status != http.StatusOK || took > 3*time.Second {
		t.Errorf("/healthz answered %d after %v: %s", status, took, reply)
	}
}

func TestAWorkerWithFewDescriptorsRefusesCleanly(t *testing.T) {
	t.Parallel()
	w := process.StartWorker(t, withFewDescriptors(), startShop(t).URL, "--loops", "2")
	w.Output.Await(t, "raise ulimit -n")

	overfill(t, w.HTTP)
	if reason := overfill(t, w.Address).Refusal(); !strings.HasPrefix(reason, "too_many_connections") {
		t.Errorf("the last client was told %q", reason)
	}
	requirePromptHealth(t, w.HTTP)
	if strings.Contains(w.Output.String(), "too many open files") {
		t.Error("the descriptors ran out")
	}
}

// startFedConsole returns a console that takes feeds.
func startFedConsole(t *testing.T, hotkey ...string) (console *process.Process, feedAddress, httpAddress string) {
	etcd := startShop(t)
	feedAddress = testkit.FreeAddress(t)
	httpAddress = testkit.FreeAddress(t)
	args := []string{"console", "--etcd", etcd.URL, "--listen", feedAddress, "--http", httpAddress}
	console = process.Launch(t, slices.Concat(hotkey, args)...)
	testkit.Eventually(t, "the console is listed", func() bool { return len(etcd.List("/jd/dashboard/")) > 0 })
	return console, feedAddress, httpAddress
}

func TestAConsoleWithFewDescriptorsRefusesCleanly(t *testing.T) {
	t.Parallel()
	console, feedAddress, httpAddress := startFedConsole(t, withFewDescriptors()...)
	console.Output.Await(t, "raise ulimit -n")

	overfill(t, httpAddress)
	last := overfill(t, feedAddress)
	testkit.Must(t, last.SetReadDeadline(time.Now().Add(testkit.Timeout)))
	if _, err := last.Conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the last feed was not closed: %v", err)
	}
	requirePromptHealth(t, httpAddress)
	if strings.Contains(console.Output.String(), "too many open files") {
		t.Error("the descriptors ran out")
	}
}

func TestHalfReadFeedFramesAreBounded(t *testing.T) {
	t.Parallel()
	console, feedAddress, _ := startFedConsole(t, "hotkey")
	blanks := bytes.Repeat([]byte(" "), 3<<20)
	var stalled []net.Conn
	for range 30 {
		conn := testkit.Dial(t, feedAddress, "").Conn
		_, _ = conn.Write(blanks) // The console may close it meanwhile.
		stalled = append(stalled, conn)
	}
	console.Output.Await(t, "half-read frames")

	for _, conn := range stalled {
		testkit.Must(t, conn.Close())
	}
	testkit.Eventually(t, "a large frame is read again", func() bool {
		conn := testkit.Dial(t, feedAddress, "").Conn
		testkit.Must(t, conn.SetDeadline(time.Now().Add(testkit.Timeout)))
		_, _ = conn.Write(append(blanks, feed.Message{Type: feed.Ping}.Encode()...))
		answer, _ := feed.NewReader(conn).Read()
		return answer.Type == feed.Pong
	})
}

func TestALoginCannotBeLarge(t *testing.T) {
	t.Parallel()
	_, _, httpAddress := startFedConsole(t, "hotkey")
	body := `{"name":"admin","password":"wrong"` + strings.Repeat(" ", 100<<10) + "}"
	status, reply := testkit.Request(t, http.MethodPost, "http://"+httpAddress+"/api/v1/login", body)
	if !strings.Contains(reply, "too large") {
		t.Errorf("the console answered %d: %s", status, reply)
	}
}
