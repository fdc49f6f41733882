package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
)

// A keyJob is one run of a command that changes keys. It tells the operator what was done, and what was not.
type keyJob struct {
	cmd      *cobra.Command
	registry *registry.Registry
	app      string
	keys     []givenKey // distinct, in the order given
}

func (j *keyJob) texts() []string { return j.textsExcept(nil) }

func (j *keyJob) textsExcept(others []string) (texts []string) {
	_, rest := j.split(others)
	for _, key := range rest {
		texts = append(texts, key.Text)
	}
	return texts
}

// split returns the keys that are among texts, and the rest.
func (j *keyJob) split(texts []string) (among, rest []givenKey) {
	wanted := make(map[string]bool, len(texts))
	for _, text := range texts {
		wanted[text] = true
	}
	for _, key := range j.keys {
		if wanted[key.Text] {
			among = append(among, key)
		} else {
			rest = append(rest, key)
		}
	}
	return among, rest
}

// choose returns the words for one key, or those for many.
func (j *keyJob) choose(one, many string) string {
	if len(j.keys) == 1 {
		return one
	}
	return many
}

// printDone prints the result. outcome ends a sentence that starts with "KEY is" or "2 keys are".
func (j *keyJob) printDone(keys []string, outcome string) {
	if len(keys) == 1 {
		printLine(j.cmd, "%s is %s.", show.Text(keys[0]), outcome)
	} else if len(keys) > 1 {
		printLine(j.cmd, "%s are %s.", show.Count(len(keys), "key"), outcome)
	}
}

// inBatches calls change for the keys in order, and stops at its first failure.
func (j *keyJob) inBatches(outcome string, change func(batch []string) error) error {
	progress := newProgress()
	keys := j.texts()
	done := 0
	for batch := range slices.Chunk(keys, registry.MaxBatch) {
		if err := change(batch); err != nil {
			progress.clear()
			j.printStop(done, len(batch))
			return err
		}
		done += len(batch)
		progress.set(show.Number(done) + " of " + show.Count(len(keys), "key"))
	}

	progress.clear()
	j.printDone(keys, outcome)
	return nil
}

// printStop says how far the job got. The batch that failed may have taken effect, and only lost its answer.
// It is a note and no part of the error, as an interrupted command's error is not shown.
func (j *keyJob) printStop(done, inDoubt int) {
	if len(j.keys) == 1 {
		return
	}
	printNote(j.cmd, "Done: %s.", describeRange(j.keys[:done]))
	printNote(j.cmd, "Not confirmed, so all or none of them done: %s.", describeRange(j.keys[done:done+inDoubt]))
	printNote(j.cmd, "Not done: %s.", describeRange(j.keys[done+inDoubt:]))
	printNote(j.cmd, "It is safe to run the command again.")
}

func describeRange(keys []givenKey) string {
	switch len(keys) {
	case 0:
		return "no key"
	case 1:
		return keys[0].String()
	default:
		return fmt.Sprintf("%s, from %s to %s", show.Count(len(keys), "key"), keys[0], keys[len(keys)-1])
	}
}

// printUnconfirmed names every key that may still have its old value, as they follow no order.
func (j *keyJob) printUnconfirmed(texts []string) {
	if len(texts) == 0 || len(j.keys) == 1 {
		return
	}
	if len(texts) == len(j.keys) {
		printNote(j.cmd, "The workers have confirmed none of the %s.", show.Count(len(texts), "key"))
		return
	}

	printNote(j.cmd, "The workers have not confirmed %s:", show.Count(len(texts), "key"))
	unconfirmed, _ := j.split(texts)
	for _, key := range unconfirmed {
		printNote(j.cmd, "  %s", key)
	}
}

// explainEach returns an error for the keys, if any, that were skipped for being in this state.
func (j *keyJob) explainEach(texts []string, state string, explain func(key string) error) error {
	if len(texts) == 0 {
		return nil
	}
	if len(j.keys) == 1 {
		return explain(texts[0])
	}
	skipped, _ := j.split(texts)
	return fmt.Errorf("skipped %s of %s as %s:\n%s",
		show.Number(len(skipped)), show.Count(len(j.keys), "key"), state, listSome(skipped))
}
