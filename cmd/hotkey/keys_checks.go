package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// keyChecks say what a command asks of its keys, beyond being keys.
type keyChecks struct {
	needsRule    bool
	forPin       bool
	forWhitelist bool
}

// apply returns an error that names the job's faulty keys, if it has any.
func (c keyChecks) apply(job *keyJob) error {
	warnOfPatterns(job)
	checker, err := job.registry.KeyChecker(job.cmd.Context(), job.app)
	if err != nil {
		return err
	}

	var faults []error
	var unmatched []givenKey
	for _, key := range job.keys {
		if err := c.check(key, checker); err != nil {
			faults = append(faults, key.locate(err))
		} else if key.place != "" && checker.Matched(key.Text) != nil {
			unmatched = append(unmatched, key)
		}
	}

	switch {
	case len(faults) > 0 && len(job.keys) == 1:
		return faults[0]
	case len(faults) > 0:
		return fmt.Errorf("nothing was changed, as %s of %s cannot be used:\n%s",
			show.Number(len(faults)), show.Count(len(job.keys), "key"), listSome(faults))
	case len(unmatched) > 0 && job.app != registry.DefaultGroup:
		printNote(job.cmd, "warning: no rule of %s matches %s, which may be a title or misspelt:\n%s",
			job.app, show.Count(len(unmatched), "line"), listSome(unmatched))
	}
	return nil
}

func (c keyChecks) check(key givenKey, checker registry.KeyChecker) error {
	if key.fault != nil {
		return key.fault
	}
	if err := proto.CheckKey(key.Text); err != nil {
		return err
	}

	switch {
	case c.forWhitelist:
		return registry.CheckIgnorable(key.Text)
	case c.forPin:
		return checker.Pinnable(key.Text)
	case c.needsRule:
		return checker.Matched(key.Text)
	}
	return nil
}

// warnOfPatterns gives one warning for all of the job's keys that look like patterns.
func warnOfPatterns(job *keyJob) {
	var suspects []givenKey
	for _, key := range job.keys {
		if rules.LooksLikePattern(key.Text) {
			suspects = append(suspects, key)
		}
	}

	fix := fixForPattern(job.cmd)
	if len(suspects) == 1 {
		warnIfPattern(job.cmd, suspects[0].Text, fix)
	} else if len(suspects) > 1 {
		printNote(job.cmd, "warning: %s look like patterns, but each is taken as one literal key; %s:\n%s",
			show.Count(len(suspects), "key"), fix, listSome(suspects))
	}
}

// fixForPattern says how to do for a whole group of keys what cmd does for one.
func fixForPattern(cmd *cobra.Command) string {
	switch cmd.Name() {
	case "invalidate":
		return `to drop the values of all keys that match, use "hotkey keys invalidate --match"`
	case "pin":
		return `list the keys with --file, or give them a rule with "match" and a low threshold`
	case "unpin", "unignore":
		return `"hotkey keys list" shows the keys to name`
	default:
		return `to keep all keys that match from being hot, give them a rule with "match" and "threshold: never"`
	}
}
