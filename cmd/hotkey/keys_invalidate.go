package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/operator"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

func invalidateCommand() *cobra.Command {
	cmd := leafCommand("invalidate APP [KEY...]", "Drop keys' cached values on every instance, and leave them hot",
		"hotkey keys invalidate shop sku__42",
		"hotkey keys invalidate shop --match 'merchant:42:*'",
		"cat changed.txt | hotkey keys invalidate shop --file -")
	token := addTokenFlag(cmd)
	keys := addKeyFlags(cmd)
	match := cmd.Flags().String("match", "", "invalidate all keys that match this `PATTERN`, in place of naming them")

	var pattern *rules.Pattern // stays nil without --match
	cmd.PreRunE = func(_ *cobra.Command, args []string) (err error) {
		switch {
		case !cmd.Flags().Changed("match"):
			err = keys.checkUsage(args[1:])
		case len(args) > 1 || len(keys.files) > 0:
			err = errors.New("give either keys or --match; put the pattern in quotes, or the shell may expand it")
		default:
			pattern, err = rules.ParsePattern(*match)
		}
		if err != nil {
			return usageError{err}
		}
		return nil
	}

	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		options, err := token.linkOptions(args[0])
		if err != nil {
			return err
		}
		if pattern != nil {
			return invalidateMatching(cmd, r, options, pattern)
		}

		job, err := keys.newJob(r, args, keyChecks{needsRule: true})
		if err != nil {
			return err
		}
		unconfirmed, err := operator.InvalidateAll(cmd.Context(), r, options, job.texts())
		job.printDone(job.textsExcept(unconfirmed), "invalidated")
		job.printUnconfirmed(unconfirmed)
		return err
	})
}

func invalidateMatching(cmd *cobra.Command, r *registry.Registry, options link.Options, pattern *rules.Pattern) error {
	name := show.Text(pattern.String())
	if text := pattern.String(); !strings.ContainsAny(text, "*?[") {
		printNote(cmd, "warning: %s has no wildcard, so it matches one key; for all that start so, end it with a star", name)
	}
	if err := operator.InvalidateMatching(cmd.Context(), r, options, pattern); err != nil {
		return fmt.Errorf("some keys that match %s may keep their values: %w", name, err)
	}
	printLine(cmd, "All keys that match %s are invalidated.", name)
	return nil
}
