package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

func rulesCommand() *cobra.Command {
	return group("rules", "Read, check and change what makes a key hot",
		rulesListCommand(), rulesGetCommand(), rulesCheckCommand(), rulesSetCommand(), rulesDeleteCommand(), rulesTryCommand())
}

// readRules reads a rules file, and prints the warnings about it.
func readRules(cmd *cobra.Command, name string) ([]rules.Rule, error) {
	const limit = 8 << 20 // far more than any file whose rules would fit
	file, err := openInput(cmd, name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, limit))
	if err != nil || len(data) == limit {
		return nil, cmp.Or(err, fmt.Errorf("%s is too large to be a rules file", name))
	}
	list, err := rules.Parse(data)
	if err != nil {
		return nil, errors.New(name + ": " + strings.ReplaceAll(err.Error(), "\n", "\n"+name+": "))
	}
	for _, warning := range rules.Check(list) {
		remark(cmd, "warning: %s", warning)
	}
	return list, nil
}

func rulesCheckCommand() *cobra.Command {
	cmd := command("check FILE", "Check a JSON or YAML file, and print what set would store", "hotkey rules check rules.yaml")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		list, err := readRules(cmd, args[0])
		if err == nil {
			say(cmd, "%s", rules.Marshal(list))
		}
		return err
	}
	return cmd
}

func rulesListCommand() *cobra.Command {
	cmd := command("list", "List the apps that have rules", "hotkey rules list --json")
	asJSON := addJSONFlag(cmd)
	return withRegistry(cmd, func(r *registry.Registry, _ []string) error {
		type app struct {
			App      string `json:"app"`
			Rules    int    `json:"rules"`
			Faults   int    `json:"faults"`
			Revision int64  `json:"revision"`
		}
		entries, err := r.Read(cmd.Context(), registry.Rules.All())
		if err != nil {
			return err
		}
		apps, t := []app{}, table{{"APP", "RULES", "FAULTS", "REVISION"}}
		for _, e := range entries {
			list, faults := rules.Load([]byte(e.Value), nil)
			apps = append(apps, app{e.Scope, len(list), len(faults), e.Revision})
			t.add(show.Text(e.Scope), strconv.Itoa(len(list)), strconv.Itoa(len(faults)), fmt.Sprint(e.Revision))
		}
		if *asJSON {
			return printJSON(cmd, apps)
		}
		if len(apps) == 0 {
			remark(cmd, `No app has rules. Give one some with "hotkey rules set APP FILE".`)
			return nil
		}
		return t.print(cmd)
	})
}

func storedRules(cmd *cobra.Command, r *registry.Registry, app string) (registry.Entry, error) {
	stored, err := r.Get(cmd.Context(), registry.Rules, app)
	if err == nil && stored.Deleted {
		err = fmt.Errorf(`app %q has no rules; "hotkey rules list" shows the apps that do`, app)
	}
	return stored, err
}

func rulesGetCommand() *cobra.Command {
	cmd := command("get APP", "Print an app's rules as JSON", "hotkey rules get shop > rules.json")
	raw := cmd.Flags().Bool("raw", false, "print the value as it is stored, with comments and unknown fields")
	_ = addJSONFlag(cmd) // it always is, but scripts pass this to every listing
	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		stored, err := storedRules(cmd, r, args[0])
		if err != nil {
			return err
		}
		list, faults := rules.Load([]byte(stored.Value), nil)
		switch {
		case *raw:
			say(cmd, "%s", show.Lines(strings.ReplaceAll(stored.Value, "\r\n", "\n")))
		case len(faults) > 0:
			return fmt.Errorf("the stored rules are broken; fetch them with --raw, mend them and set them again:\n%w", errors.Join(faults...))
		default:
			say(cmd, "%s", rules.Marshal(list))
		}
		return nil
	})
}

// addChangeFlags returns a function that shows a change to an app's rules, and makes it.
func addChangeFlags(cmd *cobra.Command) func(r *registry.Registry, stored registry.Entry, value string) error {
	dryRun := cmd.Flags().Bool("dry-run", false, "show the change without making it")
	revision := cmd.Flags().Int64("if-revision", 0, "refuse unless the stored rules are at this `REVISION`, as \"rules list\" shows it; 0 for none stored")
	return func(r *registry.Registry, stored registry.Entry, value string) error {
		changed := fmt.Errorf("someone else has changed the rules of %q meanwhile, so nothing was written; get them and try again", stored.Scope)
		if cmd.Flags().Changed("if-revision") && stored.Revision != *revision {
			return changed
		}
		if value == stored.Value && (value != "" || stored.Deleted) {
			remark(cmd, "The rules of %s are already so.", stored.Scope)
			return nil
		}
		for _, line := range show.RuleDiff(stored.Value, value) {
			say(cmd, "%s", line)
		}
		if *dryRun {
			remark(cmd, "Dry run: nothing was written. The stored rules are at revision %d.", stored.Revision)
			return nil
		}
		now, err := r.Replace(cmd.Context(), stored, value)
		switch {
		case errors.Is(err, registry.ErrChanged):
			return changed
		case err == nil && value == "":
			remark(cmd, "Deleted the rules of %s.", stored.Scope)
		case err == nil:
			remark(cmd, "Stored the rules of %s at revision %d.", stored.Scope, now)
		}
		return err
	}
}

func rulesSetCommand() *cobra.Command {
	cmd := command("set APP FILE", "Replace an app's rules with those in a JSON or YAML file",
		"hotkey rules set shop rules.yaml --dry-run\n"+`echo '[{"key":"sku__","prefix":true,"interval":2,"threshold":100,"duration":60}]' | hotkey rules set shop -`)
	change := addChangeFlags(cmd)
	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		list, err := readRules(cmd, args[1])
		if err != nil {
			return err
		}
		stored, err := r.Get(cmd.Context(), registry.Rules, args[0])
		if err != nil {
			return err
		}
		return change(r, stored, string(rules.Marshal(list)))
	})
}

func rulesDeleteCommand() *cobra.Command {
	cmd := command("delete APP", "Delete an app's rules, which cools all its keys", "hotkey rules delete shop")
	change := addChangeFlags(cmd)
	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		stored, err := storedRules(cmd, r, args[0])
		if err != nil {
			return err
		}
		return change(r, stored, "")
	})
}
