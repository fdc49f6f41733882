package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/registry"
)

// A usageError is a mistake on the command line that shows only once a command runs.
type usageError struct{ error }

func newUsageError(message string) error {
	return usageError{errors.New(message)}
}

// parentCommand returns a command that only holds others.
func parentCommand(name, short string, subcommands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use:                        name,
		Short:                      short,
		SuggestionsMinimumDistance: 2,
		Args:                       rejectUnknownCommand,
		RunE:                       func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(subcommands...)
	return cmd
}

// rejectUnknownCommand makes a misspelt subcommand an error. Cobra would print help and succeed.
func rejectUnknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
		return fmt.Errorf("unknown command %q; did you mean %q?", args[0], similar[0])
	}
	return fmt.Errorf("unknown command %q", args[0])
}

// leafCommand returns a command that takes the arguments named in use, such
// as "pin APP KEY". An argument in brackets is optional, and a last one with dots may be repeated.
func leafCommand(use, short string, examples ...string) *cobra.Command {
	return &cobra.Command{
		Use:     use,
		Short:   short,
		Example: formatExamples(examples...),
		Args:    checkArguments,
	}
}

// checkArguments compares args with the names in cmd.Use.
func checkArguments(cmd *cobra.Command, args []string) error {
	names := strings.Fields(cmd.Use)[1:]
	required := len(names) - strings.Count(cmd.Use, "[")
	tooMany := len(args) > len(names) && !strings.HasSuffix(cmd.Use, "...]")
	if len(args) < required || tooMany {
		return fmt.Errorf("wrong number of arguments; write %s", cmd.UseLine())
	}

	if takesApp(cmd) {
		return registry.CheckApp(args[0])
	}
	return nil
}

// takesApp says whether the first argument of cmd names an app.
func takesApp(cmd *cobra.Command) bool {
	words := strings.Fields(cmd.Use)
	return len(words) > 1 && words[1] == "APP"
}

func formatExamples(examples ...string) string {
	return "  " + strings.Join(examples, "\n  ")
}

// describe adds a paragraph to the help of cmd, below its summary.
func describe(cmd *cobra.Command, lines ...string) {
	cmd.Long = cmd.Short + ".\n\n" + strings.Join(lines, "\n")
}
