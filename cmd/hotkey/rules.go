package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

const noRulesHint = `No app has rules. Give one some with "hotkey rules set APP FILE".`

func rulesCommand() *cobra.Command {
	return parentCommand("rules", "Read, check and change what makes a key hot",
		rulesListCommand(),
		rulesGetCommand(),
		rulesWhichCommand(),
		rulesCheckCommand(),
		rulesSetCommand(),
		rulesDeleteCommand(),
		rulesTryCommand(),
	)
}

func rulesCheckCommand() *cobra.Command {
	cmd := leafCommand("check FILE", "Check a JSON or YAML file, and print what set would store",
		"hotkey rules check rules.yaml",
		"hotkey rules check rules.yaml --strict")
	strict := cmd.Flags().Bool("strict", false, "fail if there is any warning")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		list, warned, err := readRules(cmd, args[0])
		if err != nil {
			return err
		}
		if *strict && warned > 0 {
			return fmt.Errorf("%s has %s, and --strict allows none", args[0], show.Count(warned, "warning"))
		}
		printLine(cmd, "%s", rules.Marshal(list))
		return nil
	}
	return cmd
}

// A rulesSummary is one app in "hotkey rules list".
type rulesSummary struct {
	App      string `json:"app"`
	Rules    int    `json:"rules"`
	Faults   int    `json:"faults"`
	Revision int64  `json:"revision"`
}

func rulesListCommand() *cobra.Command {
	cmd := leafCommand("list", "List the apps that have rules", "hotkey rules list --json")
	asJSON := addJSONFlag(cmd)

	return withRegistry(cmd, func(r *registry.Registry, _ []string) error {
		entries, err := r.Read(cmd.Context(), registry.Rules.All())
		if err != nil {
			return err
		}
		summaries := []rulesSummary{}
		for _, entry := range entries {
			list, faults := rules.Load([]byte(entry.Value), nil)
			summaries = append(summaries, rulesSummary{
				App:      entry.Scope,
				Rules:    len(list),
				Faults:   len(faults),
				Revision: entry.Revision,
			})
		}

		if *asJSON {
			return printJSON(cmd, summaries)
		}
		if len(summaries) == 0 {
			printNote(cmd, noRulesHint)
			return nil
		}
		t := table{{"APP", "RULES", "FAULTS", "REVISION"}}
		for _, s := range summaries {
			t.add(show.Text(s.App), strconv.Itoa(s.Rules), strconv.Itoa(s.Faults), strconv.FormatInt(s.Revision, 10))
		}
		return t.print(cmd)
	})
}

// existingRules returns an app's stored rules, or an error if it has none.
func existingRules(cmd *cobra.Command, r *registry.Registry, app string) (registry.Entry, error) {
	stored, err := r.Get(cmd.Context(), registry.Rules, app)
	if err != nil {
		return stored, err
	}
	if stored.Deleted {
		return stored, fmt.Errorf(`app %q has no rules; "hotkey rules list" shows the apps that do`, app)
	}
	return stored, nil
}

func rulesGetCommand() *cobra.Command {
	cmd := leafCommand("get APP", "Print an app's rules as JSON or YAML",
		"hotkey rules get shop > rules.json",
		"hotkey rules get shop --yaml > rules.yaml")
	raw := cmd.Flags().Bool("raw", false, "print the value as it is stored, with comments, unknown fields and stand-ins")
	asYAML := cmd.Flags().Bool("yaml", false, "print YAML, even with --json")
	_ = addJSONFlag(cmd) // JSON is the default, but scripts pass this flag to every listing.

	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *raw && *asYAML {
			return newUsageError("the stored value is JSON, so leave out either --raw or --yaml")
		}
		return nil
	}

	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		stored, err := existingRules(cmd, r, args[0])
		if err != nil {
			return err
		}
		if *raw {
			printLine(cmd, "%s", show.Lines(strings.ReplaceAll(stored.Value, "\r\n", "\n")))
			return nil
		}

		list, faults := rules.Load([]byte(stored.Value), nil)
		if len(faults) > 0 {
			return fmt.Errorf("the stored rules are broken; fetch them with --raw, fix them and set them again:\n%w",
				errors.Join(faults...))
		}
		if *asYAML {
			_, err := cmd.OutOrStdout().Write(rules.FormatYAML(list))
			return err
		}
		printLine(cmd, "%s", rules.FormatJSON(list))
		return nil
	})
}
