// Command hotkey is the worker, the console, and the tools around them.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/internal/version"
)

// Exit codes.
const (
	failed      = 1
	misused     = 2
	interrupted = 130
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx))
}

// A usageError is a mistake on the command line that shows only once a command runs.
type usageError struct{ error }

func usage(message string) error { return usageError{errors.New(message)} }

func rootCommand() *cobra.Command {
	root := group("hotkey", "Find the keys that take all the traffic, and tell every instance",
		workerCommand(), consoleCommand(), devCommand(), rulesCommand(), keysCommand(), tokenCommand(),
		watchCommand(), statusCommand(), benchCommand(), healthCommand(), versionCommand())
	root.Long = root.Short + ".\n\nEvery flag can also be set in the environment: --max-memory as HOTKEY_MAX_MEMORY."
	root.Example = "  hotkey dev --demo\n  hotkey rules set shop rules.yaml\n  hotkey watch shop"
	root.SilenceErrors, root.SilenceUsage, root.Version = true, true, version.String()
	return root
}

func run(ctx context.Context) int {
	root, parsed := rootCommand(), false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := readEnvironment(cmd.Flags())
		parsed = err == nil
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil:
		return 0
	case ctx.Err() != nil:
		fmt.Fprintln(os.Stderr, "hotkey: interrupted")
		return interrupted
	case !parsed || errors.As(err, new(usageError)):
		fmt.Fprintf(os.Stderr, "hotkey: %s\nRun '%s --help' for usage.\n", show.Lines(err.Error()), cmd.CommandPath())
		return misused
	}
	fmt.Fprintln(os.Stderr, "hotkey:", show.Lines(err.Error()))
	return failed
}

// readEnvironment gives each flag that is not on the command line the value of its HOTKEY_* variable.
func readEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		name := "HOTKEY_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		if value := os.Getenv(name); value != "" && !f.Changed && f.Name != "help" && f.Name != "version" {
			if setErr := flags.Set(f.Name, value); setErr != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", name, setErr))
			}
		}
	})
	return err
}

// group returns a command that only holds others. Left to cobra, a misspelt one would print help and succeed.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short, SuggestionsMinimumDistance: 2,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %q?", args[0], near[0])
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(commands...)
	return cmd
}

// command returns one that takes the arguments that use names, those in brackets being optional.
func command(use, short, example string) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, Example: "  " + strings.ReplaceAll(example, "\n", "\n  "),
		Args: func(cmd *cobra.Command, args []string) error {
			names := strings.Fields(use)[1:]
			if len(args) > len(names) || len(args) < len(names)-strings.Count(use, "[") {
				return fmt.Errorf("wrong number of arguments; write %s", cmd.UseLine())
			}
			for i, arg := range args {
				if names[i] == "APP" {
					if err := registry.CheckApp(arg); err != nil {
						return err
					}
				}
			}
			return nil
		},
	}
}

func versionCommand() *cobra.Command {
	cmd := command("version", "Print the version", "hotkey version")
	cmd.Run = func(cmd *cobra.Command, _ []string) {
		say(cmd, "hotkey %s, built with %s for %s/%s", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	}
	return cmd
}
