package system

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

// blockedPipe returns the writing end of a pipe that is full, and its reading end.
func blockedPipe(t *testing.T) (writer, reader *os.File) {
	reader, writer, err := os.Pipe()
	testkit.Must(t, err)
	t.Cleanup(func() { _ = reader.Close() })
	t.Cleanup(func() { _ = writer.Close() })

	raw, err := writer.SyscallConn()
	testkit.Must(t, err)
	testkit.Must(t, raw.Control(func(fd uintptr) {
		for full := false; !full; {
			_, err := syscall.Write(int(fd), []byte("\n")) // The descriptor does not block.
			full = err != nil
		}
	}))
	return writer, reader
}

// brokenOutputs returns the ways in which a log fails.
func brokenOutputs() map[string]func(*testing.T) *os.File {
	return map[string]func(*testing.T) *os.File{
		"full pipe": func(t *testing.T) *os.File {
			writer, _ := blockedPipe(t)
			return writer
		},
		"closed pipe": func(t *testing.T) *os.File {
			writer, reader := blockedPipe(t)
			testkit.Must(t, reader.Close())
			return writer
		},
		"full disk": func(t *testing.T) *os.File {
			device, err := os.OpenFile("/dev/full", os.O_WRONLY, 0)
			if err != nil {
				testkit.Missing(t, "/dev/full")
			}
			t.Cleanup(func() { _ = device.Close() })
			return device
		},
	}
}

// startWithOutput runs hotkey with both its streams on output. The function that it returns waits for the exit code.
func startWithOutput(t *testing.T, output *os.File, args ...string) (*os.Process, func() int) {
	cmd := exec.CommandContext(t.Context(), "hotkey", args...)
	cmd.Dir = t.TempDir()
	cmd.Env = append(os.Environ(), "GRPC_GO_LOG_SEVERITY_LEVEL=info") // so that a library writes too
	cmd.Stdout = output
	cmd.Stderr = output
	testkit.Must(t, cmd.Start())

	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_ = cmd.Wait()
	}()
	t.Cleanup(func() { <-exited })
	return cmd.Process, func() int {
		select {
		case <-exited:
		case <-time.After(testkit.Timeout):
			t.Fatal("the process has not ended")
		}
		return cmd.ProcessState.ExitCode()
	}
}

func TestServersOutliveTheirLogAndTheirTerminal(t *testing.T) {
	t.Parallel()
	for fault, open := range brokenOutputs() {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			etcd := startShop(t)
			redis := testkit.StartRedis(t)
			output := open(t)
			for _, server := range []struct {
				args []string
				page string
			}{
				{[]string{"worker"}, "/readyz"},
				{[]string{"console"}, "/healthz"},
				{[]string{"proxy", "--app", "shop", "--redis", redis.URL()}, "/readyz"},
			} {
				address := testkit.FreeAddress(t)
				flags := []string{"--etcd", etcd.URL, "--listen", "127.0.0.1:0", "--http", address, "--log-level", "debug"}
				args := slices.Concat(server.args, flags)
				running, wait := startWithOutput(t, output, args...)
				answers := func() bool {
					status, _ := testkit.Get(t, "http://"+address+server.page)
					return status == http.StatusOK
				}
				testkit.Eventually(t, args[0]+" answers", answers)

				// These are all that a Redis server survives.
				for _, signal := range []syscall.Signal{
					syscall.SIGHUP, syscall.SIGPIPE, syscall.SIGALRM,
					syscall.SIGCHLD, syscall.SIGCONT, syscall.SIGURG, syscall.SIGWINCH,
				} {
					testkit.Must(t, running.Signal(signal))
				}
				testkit.Eventually(t, args[0]+" still answers", answers)

				testkit.Must(t, running.Signal(syscall.SIGTERM))
				if code := wait(); code != 0 {
					t.Errorf("%s exited with %d", args[0], code)
				}
			}
		})
	}
}

func TestAServerThatCannotStartExitsWhateverItsLogDoes(t *testing.T) {
	t.Parallel()
	for fault, open := range brokenOutputs() {
		for flag, want := range map[string]int{"--etcd-password-file=absent": 1, "--misspelt": 2} {
			_, wait := startWithOutput(t, open(t), "worker", flag)
			if code := wait(); code != want {
				t.Errorf("with a %s and %s, it exited with %d, want %d", fault, flag, code, want)
			}
		}
	}
}

func TestTheSetupLinkWaitsForItsReader(t *testing.T) {
	t.Parallel()
	writer, reader := blockedPipe(t)
	address := testkit.FreeAddress(t)
	startWithOutput(t, writer, "console", "--etcd", startShop(t).URL, "--listen", "127.0.0.1:0", "--http", address)
	testkit.Eventually(t, "the console answers", func() bool {
		status, _ := testkit.Get(t, "http://"+address+"/healthz")
		return status == http.StatusOK
	})

	output := new(testkit.Buffer)
	go func() { _, _ = io.Copy(output, reader) }()
	output.Await(t, "/setup?code=")
}

func TestOtherCommandsEndWithTheirReader(t *testing.T) {
	t.Parallel()
	_, wait := startWithOutput(t, brokenOutputs()["closed pipe"](t), "version")
	if code := wait(); code != -1 {
		t.Errorf("it exited with %d, and not by SIGPIPE", code)
	}
}
