package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"
)

// variableName returns the environment variable for a flag: HOTKEY_MAX_MEMORY for max-memory.
func variableName(flag string) string {
	return "HOTKEY_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// readEnvironment gives each flag that is not on the command line the value of its variable.
func readEnvironment(flags *pflag.FlagSet) error {
	var errs []error
	flags.VisitAll(func(flag *pflag.Flag) {
		builtIn := flag.Name == "help" || flag.Name == "version"
		if builtIn || flag.Changed {
			return
		}

		variable := variableName(flag.Name)
		value := os.Getenv(variable)
		if value == "" {
			return
		}
		if err := flags.Set(flag.Name, value); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", variable, err))
		}
	})
	return errors.Join(errs...)
}
