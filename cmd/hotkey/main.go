// Command hotkey is the worker, the console, the proxy, and the tools around them.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/internal/version"
)

const (
	exitOK          = 0
	exitFailed      = 1
	exitUsage       = 2
	exitDiffers     = 3 // only with --exit-code
	exitInterrupted = 130
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.
	os.Exit(run(ctx))
}

func rootCommand() *cobra.Command {
	root := parentCommand("hotkey", "Find the keys that take all the traffic, and tell every instance",
		workerCommand(),
		consoleCommand(),
		proxyCommand(),
		gateCommand(),
		devCommand(),
		rulesCommand(),
		keysCommand(),
		tokenCommand(),
		topCommand(),
		watchCommand(),
		statusCommand(),
		benchCommand(),
		healthCommand(),
		versionCommand(),
	)
	describe(root, "Every flag can also be set in the environment: --max-memory as HOTKEY_MAX_MEMORY.")
	root.Example = formatExamples("hotkey dev --demo", "hotkey rules set shop rules.yaml", "hotkey watch shop")
	root.Version = version.String()

	// Errors are printed by run, which also chooses the exit code.
	root.SilenceErrors = true
	root.SilenceUsage = true
	return root
}

// run executes the command line, and returns the exit code.
func run(ctx context.Context) int {
	// Cobra's errors have no type, but any error before this hook succeeds is a mistake in usage.
	parsed := false
	root := rootCommand()
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := readEnvironment(cmd.Flags()); err != nil {
			return err
		}
		parsed = true
		return nil
	}

	// This comes before the flags are parsed, so that a server cannot hang on an error in them either.
	if named, _, err := root.Find(os.Args[1:]); err == nil {
		flush := shieldServer(named)
		defer flush()
	}

	cmd, err := root.ExecuteContextC(ctx)
	stderr := cmd.ErrOrStderr()
	switch {
	case err == nil:
		return exitOK
	case ctx.Err() != nil:
		_, _ = fmt.Fprintln(stderr, "hotkey: interrupted")
		return exitInterrupted
	case errors.Is(err, errDiffers):
		return exitDiffers
	case !parsed || errors.As(err, new(usageError)):
		_, _ = fmt.Fprintf(stderr, "hotkey: %s\nRun '%s --help' for usage.\n", show.Lines(err.Error()), cmd.CommandPath())
		return exitUsage
	default:
		_, _ = fmt.Fprintln(stderr, "hotkey:", show.Lines(err.Error()))
		return exitFailed
	}
}
