package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/operator"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

func rulesWhichCommand() *cobra.Command {
	cmd := leafCommand("which APP KEY [KEY...]", "Show which rule applies to each key, and why",
		"hotkey rules which shop user:7:profile user:7:cart")
	asJSON := addJSONFlag(cmd)

	// Mistakes in usage should show before etcd is waited for.
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		for _, key := range args[1:] {
			if err := proto.CheckKey(key); err != nil {
				return usageError{err}
			}
		}
		return nil
	}

	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		app, keys := args[0], args[1:]
		stored, err := existingRules(cmd, r, app)
		if err != nil {
			return err
		}
		list, faults := rules.Load([]byte(stored.Value), nil)
		if len(faults) > 0 {
			printNote(cmd, "warning: the stored rules are broken, so running workers and clients may apply earlier ones:\n%v",
				errors.Join(faults...))
		}
		for _, key := range keys {
			warnIfPattern(cmd, key, "give a real key that it matches")
		}

		verdicts := operator.Which(list, keys)
		if *asJSON {
			for i := range verdicts {
				verdicts[i].Key = jsonKey(verdicts[i].Key)
			}
			return printJSON(cmd, verdicts)
		}
		for _, verdict := range verdicts {
			printVerdict(cmd, verdict)
		}
		return nil
	})
}

func printVerdict(cmd *cobra.Command, v operator.Verdict) {
	key := show.Text(v.Key)
	if v.Applies == nil {
		printLine(cmd, "%s matches no rule, so it cannot be hot.", key)
		return
	}

	rule := v.Applies.Rule
	if rule.Never {
		printLine(cmd, "%s is counted, but never hot.", key)
	} else {
		printLine(cmd, "%s turns hot for %v after %s within %v.",
			key, rule.Duration, show.Count(rule.Threshold, "use"), rule.Interval)
	}
	if rule.Limit.IsSet() {
		printLine(cmd, "  %s", describeLimit(rule.Limit))
	}
	printLine(cmd, "  %s applies, as %s.", describeMatch(*v.Applies), v.Applies.Why)
	for _, loser := range v.Lost {
		printLine(cmd, "  %s matches but loses, as %s.", describeMatch(loser), loser.Why)
	}
}

func describeLimit(l rules.Limit) string {
	text := fmt.Sprintf("Its limit is %v, with a burst of %s", l, show.Number(l.BurstSize()))
	if l.Shadow {
		return text + ", but only as a shadow, so nothing is refused."
	}
	return text + "."
}

func describeMatch(m operator.MatchedRule) string {
	field := "key"
	if m.Rule.Match != "" {
		field = "match"
	} else if m.Rule.Prefix {
		field = "prefix"
	}
	return fmt.Sprintf("Rule %d (%s %q)", m.Number, field, m.Rule.Name())
}
