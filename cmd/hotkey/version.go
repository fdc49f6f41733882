package main

import (
	"runtime"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/version"
)

func versionCommand() *cobra.Command {
	cmd := leafCommand("version", "Print the version", "hotkey version")
	cmd.Run = func(cmd *cobra.Command, _ []string) {
		printLine(cmd, "hotkey %s, built with %s for %s/%s",
			version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	}
	return cmd
}
