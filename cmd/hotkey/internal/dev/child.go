package dev

import (
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// A child is this program, running again in another process.
type child struct {
	process *os.Process
	exited  chan struct{}
}

type childConfig struct {
	args   []string
	env    []string  // added to this process's environment
	stdout io.Writer // nil discards the output
	onExit func()
}

func startChild(config childConfig) (*child, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}

	cmd := exec.Command(self, config.args...)
	cmd.Args[0] = "hotkey"
	cmd.Env = append(inheritedEnvironment(), config.env...)
	cmd.Stdout = config.stdout
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = dieWithParent()
	if err := cmd.Start(); err != nil {
		return nil, err
	}

	c := &child{process: cmd.Process, exited: make(chan struct{})}
	go func() {
		defer close(c.exited)
		_ = cmd.Wait() // A child that fails says why on standard error.
		config.onExit()
	}()
	return c, nil
}

// inheritedEnvironment leaves out the HOTKEY_* settings, which were meant for this process.
func inheritedEnvironment() []string {
	return slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "HOTKEY_")
	})
}

func (c *child) pid() int { return c.process.Pid }

func (c *child) stop() {
	_ = c.process.Kill() // It has nothing to save.
	<-c.exited
}
