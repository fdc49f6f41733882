package main

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// openTerminal returns the two ends of a pseudo-terminal: the person's, and the program's.
func openTerminal(t *testing.T) (person, program *os.File) {
	t.Helper()
	person, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = person.Close() })
	testkit.Must(t, unix.IoctlSetPointerInt(int(person.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(person.Fd()), unix.TIOCGPTN)
	testkit.Must(t, err)

	program, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = program.Close() })
	return person, program
}

func TestQuestionsAtATerminal(t *testing.T) {
	etcd := testkit.StartEtcd(t)
	w := cluster.Start(t, etcd, worker.Config{})

	tests := []struct {
		name, command string
		typed         string // empty if there must be no question
		pipedInput    bool
		wantExit      int
		wantText      string // in place of the question
	}{
		{name: "no", command: "token set", typed: "n\n", wantExit: exitFailed},
		{name: "enter", command: "rules delete", typed: "\n", wantExit: exitFailed},
		{name: "ctrl-d", command: "rules delete", typed: "\x04", wantExit: exitFailed},
		{name: "ctrl-c", command: "token set", typed: "\x03", wantExit: exitInterrupted},
		{name: "yes", command: "token set", typed: "Yes\n"},
		{name: "y", command: "rules delete", typed: "y\n"},
		{name: "flag", command: "token set --yes", wantText: "now needs a token"},
		{name: "pipe", command: "rules delete", pipedInput: true, wantText: "Deleted"},
	}
	for _, test := range tests {
		etcd.Put("/jd/rules/"+test.name, "["+cluster.Rule("k", 2, 5, 60)+"]")
		w.Join(test.name)
	}
	testkit.Eventually(t, "the clients are published", func() bool {
		entries, err := registry.Borrow(etcd.Client).Read(t.Context(), registry.ClusterSources()...)
		testkit.Must(t, err)
		return registry.Describe(entries).Workers[0].Clients == len(tests)
	})

	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			person, program := openTerminal(t)
			screen := new(testkit.Buffer)
			go func() { _, _ = io.Copy(screen, person) }()

			args := append(strings.Fields(test.command), test.name, "--etcd", etcd.URL)
			cmd := exec.CommandContext(t.Context(), "hotkey", args...)
			cmd.Stdin = program
			if test.pipedInput {
				cmd.Stdin = strings.NewReader("n\n")
			}
			cmd.Stderr = program
			cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true, Ctty: syscall.Stderr}
			testkit.Must(t, cmd.Start())

			screen.Await(t, "has 1 connected client")
			if test.typed != "" {
				screen.Await(t, "Go ahead? [y/N]")
				_, err := person.WriteString(test.typed)
				testkit.Must(t, err)
			} else {
				screen.Await(t, test.wantText)
			}
			_ = cmd.Wait() // The exit code says more.

			_, hasToken := etcd.List("/hotkey/tokens/")["/hotkey/tokens/"+test.name]
			_, hasRules := etcd.List("/jd/rules/")["/jd/rules/"+test.name]
			changed := hasToken || !hasRules
			if code := cmd.ProcessState.ExitCode(); code != test.wantExit || changed != (code == exitOK) {
				t.Errorf("exit code %d, changed: %v, after:\n%s", code, changed, screen)
			}
		})
	}
}
