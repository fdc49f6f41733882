package testkit

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

// A Redis is a real server on loopback, which a test can kill and start again.
type Redis struct {
	Address string
	Port    string

	t       testing.TB
	args    []string
	process *exec.Cmd
}

// StartRedis runs redis-server until the test ends, with options as on its command line.
func StartRedis(t testing.TB, options ...string) *Redis {
	t.Helper()
	return StartRedisWith(t, "save \"\"\n", options...)
}

// StartRedisWith is StartRedis with a configuration file of this content, as a sentinel needs.
func StartRedisWith(t testing.TB, config string, options ...string) *Redis {
	t.Helper()
	if _, err := exec.LookPath("redis-server"); err != nil {
		Missing(t, "redis-server")
	}
	dir := t.TempDir()
	file := filepath.Join(dir, "redis.conf")
	Must(t, os.WriteFile(file, []byte(config), 0o600))

	r := &Redis{Address: FreeAddress(t), t: t}
	_, r.Port, _ = net.SplitHostPort(r.Address)
	r.args = slices.Concat([]string{file, "--bind", "127.0.0.1", "--port", r.Port, "--dir", dir}, options)
	t.Cleanup(r.Kill)
	r.Start()
	return r
}

// URL returns the server's address as a redis:// URL.
func (r *Redis) URL() string { return "redis://" + r.Address }

// Start runs the server again after Kill, and waits until it listens.
func (r *Redis) Start() {
	r.t.Helper()
	log := new(Buffer)
	r.process = exec.Command("redis-server", r.args...)
	r.process.Stdout = log
	r.process.Stderr = log
	Must(r.t, r.process.Start())

	for deadline := time.Now().Add(Timeout); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if conn, err := net.Dial("tcp", r.Address); err == nil {
			_ = conn.Close()
			return
		}
	}
	r.t.Fatalf("redis-server did not start:\n%s", log)
}

// PID returns the id of the server's process.
func (r *Redis) PID() int { return r.process.Process.Pid }

// Signal sends the server a signal.
func (r *Redis) Signal(signal os.Signal) { Must(r.t, r.process.Process.Signal(signal)) }

// Kill ends the server at once, if it runs.
func (r *Redis) Kill() {
	if r.process != nil && r.process.Process != nil {
		_ = r.process.Process.Kill()
		_ = r.process.Wait()
		r.process = nil
	}
}
