// Package process runs programs for the tests that use hotkey as it is deployed.
package process

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
)

// maxLogged is how many bytes of a process's output a failed test shows.
const maxLogged = 3000

// A Process runs until the test ends.
type Process struct {
	// Output holds what the process has printed so far.
	Output *testkit.Buffer

	t    testing.TB
	cmd  *exec.Cmd
	wait func() error
}

// Launch starts a command in an empty directory.
func Launch(t testing.TB, command ...string) *Process {
	t.Helper()
	output := new(testkit.Buffer)
	cmd := exec.CommandContext(t.Context(), command[0], command[1:]...)
	cmd.Dir = t.TempDir()
	cmd.Stdout = output
	cmd.Stderr = output
	testkit.Must(t, cmd.Start())

	p := &Process{Output: output, t: t, cmd: cmd, wait: sync.OnceValue(cmd.Wait)}
	t.Cleanup(func() {
		_ = p.Wait() // The end of the test has killed it.
		if t.Failed() {
			text := output.String()
			t.Logf("%q printed:\n%s", command, text[max(0, len(text)-maxLogged):])
		}
	})
	return p
}

// Wait waits until the process has ended. It may be called more than once.
func (p *Process) Wait() error { return p.wait() }

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal, and does not wait for its effect.
func (p *Process) Signal(signal os.Signal) {
	p.t.Helper()
	testkit.Must(p.t, p.cmd.Process.Signal(signal))
}

// Stop asks the process to end, and fails the test unless it exits with 0.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	testkit.Must(p.t, p.Wait())
}

// Kill ends the process at once, if it still runs, and waits until it is gone.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill()
	_ = p.Wait()
}

// Run returns what a command prints, and ends the test if the command fails.
func Run(t testing.TB, command ...string) string {
	t.Helper()
	return Output(t, exec.Command(command[0], command[1:]...))
}

// Output is Run for a command that has its own directory or environment.
func Output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	stderr := new(strings.Builder)
	cmd.Stderr = stderr
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("%q: %v\n%s%s", cmd.Args, err, stdout, stderr)
	}
	return strings.TrimSpace(string(stdout))
}

// File returns the path of a new file, to give to a command.
func File(t testing.TB, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	testkit.Must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}
