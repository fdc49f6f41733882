package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/hotkey/hotkey/internal/show"
)

// say prints a line of the command's result.
func say(cmd *cobra.Command, format string, args ...any) {
	_, _ = fmt.Fprintf(cmd.OutOrStdout(), format+"\n", args...)
}

// remark prints a line beside the result, where a pipe does not take it.
func remark(cmd *cobra.Command, format string, args ...any) {
	_, _ = fmt.Fprintln(cmd.ErrOrStderr(), show.Lines(fmt.Sprintf(format, args...)))
}

func addJSONFlag(cmd *cobra.Command) *bool { return cmd.Flags().Bool("json", false, "print JSON") }

func printJSON(cmd *cobra.Command, value any) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

// A table is rows of cells, the first being the heading.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

func (t *table) print(cmd *cobra.Command) error {
	w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	for _, row := range *t {
		_, _ = fmt.Fprintln(w, strings.Join(row, "\t")) // Flush has the error
	}
	return w.Flush()
}

// A progress is one line on a terminal that keeps changing, or a line now and then elsewhere.
type progress struct {
	terminal bool
	shown    time.Time
}

func newProgress() *progress {
	return &progress{terminal: term.IsTerminal(int(os.Stderr.Fd())), shown: time.Now()}
}

func (p *progress) set(state string) {
	if since := time.Since(p.shown); p.terminal && since > 100*time.Millisecond {
		fmt.Fprint(os.Stderr, "\r\x1b[K", state)
		p.shown = time.Now()
	} else if since > 5*time.Second {
		fmt.Fprintln(os.Stderr, state)
		p.shown = time.Now()
	}
}

func (p *progress) clear() {
	if p.terminal {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
}
