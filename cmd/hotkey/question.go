package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/hotkey/hotkey/internal/operator"
)

func printImpact(cmd *cobra.Command, effect operator.Impact) {
	for _, note := range effect.Notes {
		printNote(cmd, "%s", note)
	}
}

// A question stands between an operator and a harmful change.
type question struct {
	cmd *cobra.Command
	yes bool
}

func addQuestion(cmd *cobra.Command) *question {
	q := &question{cmd: cmd}
	cmd.Flags().BoolVarP(&q.yes, "yes", "y", false, "do not ask before disconnecting clients or cooling keys")
	return q
}

// confirm tells of the impact, and returns an error if the operator is asked and does not agree.
func (q *question) confirm(effect operator.Impact) error {
	printImpact(q.cmd, effect)
	// Standard output does not count, as it is redirected to save a token.
	atTerminal := term.IsTerminal(int(os.Stdin.Fd())) && term.IsTerminal(int(os.Stderr.Fd()))
	if !effect.Harmful || q.yes || !atTerminal {
		return nil
	}

	_, _ = fmt.Fprint(q.cmd.ErrOrStderr(), "Go ahead? [y/N] ")
	answer, err := unlessInterrupted(q.cmd.Context(), func() (string, error) {
		const maxAnswer = 4096 // the longest line that a terminal passes on
		return bufio.NewReader(io.LimitReader(q.cmd.InOrStdin(), maxAnswer)).ReadString('\n')
	})
	if err != nil {
		printNote(q.cmd, "") // Ctrl-C and Ctrl-D leave the cursor behind the question.
	}

	answer = strings.ToLower(strings.TrimSpace(answer))
	if err == nil && (answer == "y" || answer == "yes") {
		return nil
	}
	return errors.New("nothing was changed; to go ahead, answer y or give --yes")
}

// unlessInterrupted returns what read does, or gives up when ctx ends. A read of standard
// input cannot be cancelled, so it is then left to end with the process.
func unlessInterrupted[T any](ctx context.Context, read func() (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	results := make(chan result, 1)
	go func() {
		value, err := read()
		results <- result{value: value, err: err}
	}()

	select {
	case r := <-results:
		return r.value, r.err
	case <-ctx.Done():
		var none T
		return none, ctx.Err()
	}
}
