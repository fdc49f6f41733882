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

func rulesSetCommand() *cobra.Command {
	cmd := leafCommand("set APP FILE", "Replace an app's rules with those in a JSON or YAML file",
		"hotkey rules set shop rules.yaml --dry-run",
		`echo '[{"key":"sku__","prefix":true,"interval":2,"threshold":100,"duration":60}]' | hotkey rules set shop -`)
	change := addChangeFlags(cmd)
	markCreatesApp(cmd)

	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		app, file := args[0], args[1]
		list, err := readRules(cmd, file)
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
	cmd.Flags().Int64Var(&f.ifRevision, "if-revision", 0,
		"refuse unless the stored rules are at this `REVISION`, as \"rules list\" shows it; 0 for none stored")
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
		return nil
	}

	for _, line := range show.RuleDiff(stored.Value, value) {
		printLine(cmd, "%s", line)
	}
	effect := operator.RulesImpact(cmd.Context(), r, f.token.secret.read, stored, value)
	if f.dryRun {
		printImpact(cmd, effect)
		printNote(cmd, "Dry run: nothing was written. The stored rules are at revision %d.", stored.Revision)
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

func conflictError(app string) error {
	return fmt.Errorf("someone else has changed the rules of %q meanwhile, "+
		"so nothing was written; get them and try again", app)
}
