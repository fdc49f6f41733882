package main

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/term"
)

const (
	eraseLine = "\r\x1b[K"

	// Progress is shown at most this often.
	terminalProgressInterval = 100 * time.Millisecond
	logProgressInterval      = 5 * time.Second
)

// A progress tells on standard error how a long command is getting on. On a
// terminal it rewrites one line; elsewhere it prints a line now and then.
type progress struct {
	terminal  bool
	lastShown time.Time
}

func newProgress() *progress {
	return &progress{
		terminal:  term.IsTerminal(int(os.Stderr.Fd())),
		lastShown: time.Now(),
	}
}

func (p *progress) set(state string) {
	elapsed := time.Since(p.lastShown)
	switch {
	case p.terminal && elapsed > terminalProgressInterval:
		fmt.Fprint(os.Stderr, eraseLine, state)
		p.lastShown = time.Now()
	case elapsed > logProgressInterval:
		fmt.Fprintln(os.Stderr, state)
		p.lastShown = time.Now()
	}
}

func (p *progress) clear() {
	if p.terminal {
		fmt.Fprint(os.Stderr, eraseLine)
	}
}
