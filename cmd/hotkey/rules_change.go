package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/operator"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

// errDiffers ends a dry run with exitDiffers. It is no failure, and is not printed.
var errDiffers = errors.New("the rules differ")

func rulesSetCommand() *cobra.Command {
	cmd := leafCommand("set APP FILE", "Replace an app's rules with those in a JSON or YAML file",
		"hotkey rules set shop rules.yaml --dry-run",
		`echo '[{"key":"sku__","prefix":true,"interval":2,"threshold":100,"duration":60}]' | hotkey rules set shop -`)
	change := addChangeFlags(cmd)
	markCreatesApp(cmd)

	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		app, file := args[0], args[1]
		list, _, err := readRules(cmd, file)
		if err != nil {
			return err
		}
		stored, err := r.Get(cmd.Context(), registry.Rules, app)
		if err != nil {
			return err
		}
		return change.apply(r, stored, string(rules.Marshal(list)))
	})
}

func rulesDeleteCommand() *cobra.Command {
	cmd := leafCommand("delete APP", "Delete an app's rules, which cools all its keys", "hotkey rules delete shop")
	change := addChangeFlags(cmd)

	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		stored, err := existingRules(cmd, r, args[0])
		if err != nil {
			return err
		}
		return change.apply(r, stored, "")
	})
}

// changeFlags say whether a change to an app's rules is made.
type changeFlags struct {
	cmd        *cobra.Command
	dryRun     bool
	exitCode   bool
	ifRevision int64
	question   *question
	token      tokenFlag
}

func addChangeFlags(cmd *cobra.Command) *changeFlags {
	f := &changeFlags{
		cmd:      cmd,
		question: addQuestion(cmd),
		token:    tokenFlag{secret: addSecretFlag(cmd, "token", "the app's token, to count its hot keys")},
	}
	cmd.Flags().BoolVar(&f.dryRun, "dry-run", false, "show the change without making it")
	cmd.Flags().BoolVar(&f.exitCode, "exit-code", false,
		fmt.Sprintf("with --dry-run, exit with %d if the rules would change, and 0 if not", exitDiffers))
	cmd.Flags().Int64Var(&f.ifRevision, "if-revision", 0,
		"refuse unless the stored rules are at this `REVISION`, as \"rules list\" shows it; 0 for none stored")

	cmd.PreRunE = func(*cobra.Command, []string) error {
		if f.exitCode && !f.dryRun {
			return newUsageError("--exit-code reports what a dry run finds; give --dry-run too")
		}
		return nil
	}
	return f
}

// apply prints how value differs from the stored rules, and stores it. An empty value deletes them.
func (f *changeFlags) apply(r *registry.Registry, stored registry.Entry, value string) error {
	cmd := f.cmd
	app := stored.Scope
	if cmd.Flags().Changed("if-revision") && stored.Revision != f.ifRevision {
		return conflictError(app)
	}

	deleting := value == ""
	unchanged := value == stored.Value
	if deleting {
		unchanged = stored.Deleted // An entry that exists with an empty value must still be deleted.
	}
	if unchanged {
		printNote(cmd, "The rules of %s are already so.", app)
		if !deleting {
			// A worker or a pin that does not suit the rules may have come since they were stored.
			printImpact(cmd, operator.RulesImpact(cmd.Context(), r, f.token.secret.read, stored, value))
		}
		return nil
	}

	differs := printChange(cmd, stored.Value, value)
	effect := operator.RulesImpact(cmd.Context(), r, f.token.secret.read, stored, value)
	if f.dryRun {
		printImpact(cmd, effect)
		printNote(cmd, "Dry run: nothing was written. The stored rules are at revision %d.", stored.Revision)
		if f.exitCode && differs {
			return errDiffers
		}
		return nil
	}

	if err := f.question.confirm(effect); err != nil {
		return err
	}
	revision, err := r.Replace(cmd.Context(), stored, value)
	if errors.Is(err, registry.ErrChanged) {
		return conflictError(app)
	}
	if err != nil {
		return err
	}

	if deleting {
		printNote(cmd, "Deleted the rules of %s.", app)
	} else {
		printNote(cmd, "Stored the rules of %s at revision %d.", app, revision)
	}
	return nil
}

// printChange prints how two stored values differ, and says whether that is in more than their layout.
func printChange(cmd *cobra.Command, before, after string) (differs bool) {
	lines := show.RuleDiff(before, after)
	for _, line := range lines {
		printLine(cmd, "%s", line)
	}
	if len(lines) > 0 {
		return true
	}

	list, _ := rules.Load([]byte(after), nil) // They have been checked.
	if operator.UsesStandIns(list) {
		printNote(cmd, "The rules are the same, but the stand-ins that Java and older releases read are written anew.")
		return true
	}
	return false
}

func conflictError(app string) error {
	return fmt.Errorf("someone else has changed the rules of %q meanwhile, "+
		"so nothing was written; get them and try again", app)
}
