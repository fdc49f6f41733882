package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/operator"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
)

func keysCommand() *cobra.Command {
	return parentCommand("keys", "See an app's hot keys, and change them by hand",
		keysListCommand(),
		pinCommand(),
		unpinCommand(),
		invalidateCommand(),
		removeCommand(),
		ignoreCommand(),
		unignoreCommand(),
	)
}

func keysListCommand() *cobra.Command {
	cmd := leafCommand("list APP", "List the keys that are hot, pinned or ignored", "hotkey keys list shop")
	token := addTokenFlag(cmd)
	asJSON := addJSONFlag(cmd)

	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		app := args[0]
		options, err := token.linkOptions(app)
		if err != nil {
			return err
		}

		// If only some workers answer, there are both keys and an error. Both are printed.
		keys, listErr := operator.ListKeys(cmd.Context(), r, options)
		if keys == nil {
			return listErr
		}

		switch {
		case *asJSON:
			for i := range keys {
				keys[i].Key = jsonKey(keys[i].Key)
			}
			err = printJSON(cmd, keys)
		case len(keys) > 0:
			err = printKeys(cmd, keys)
		case listErr == nil:
			printNote(cmd, "No key of %s is hot, pinned or ignored.", app)
		}
		if err != nil {
			return err
		}
		return listErr
	})
}

func printKeys(cmd *cobra.Command, keys []operator.KeyState) error {
	t := table{{"KEY", "STATE", "COUNT", "COOLS IN"}}
	for _, k := range keys {
		count, coolsIn := "-", "-"
		if k.State == operator.Hot {
			count = show.Number(k.Count)
		}
		if !k.Until.IsZero() {
			coolsIn = time.Until(k.Until).Round(time.Second).String()
		}
		t.add(show.Text(k.Key), string(k.State), count, coolsIn)
	}
	return t.print(cmd)
}

func pinCommand() *cobra.Command {
	cmd := leafCommand("pin APP [KEY...]", "Make keys hot on every instance, ahead of their traffic",
		"hotkey keys pin shop sku__42 --for 2h",
		"hotkey keys pin shop --file sale.txt --for 36h",
		"hotkey keys pin shop --file sale.csv --column key")
	ttl := time.Hour
	addTimeFlag(cmd, &ttl, "for", "`TIME` until the pins end; 0 for never")

	return withKeys(cmd, keyChecks{forPin: true}, func(job *keyJob) error {
		outcome := "pinned for " + ttl.String()
		if ttl == 0 {
			outcome = "pinned until " + job.choose("it is", "they are") + " unpinned"
		}
		return job.inBatches(outcome, func(batch []string) error {
			return job.registry.PinBatch(cmd.Context(), job.app, batch, ttl)
		})
	})
}

func unpinCommand() *cobra.Command {
	cmd := leafCommand("unpin APP [KEY...]", "End pins, which cools the keys",
		"hotkey keys unpin shop sku__42",
		"hotkey keys unpin shop --file sale.txt")

	return withKeys(cmd, keyChecks{}, func(job *keyJob) error {
		notPinned, err := unpin(job)
		if err != nil {
			return err
		}
		return job.explainEach(notPinned, "not pinned", func(key string) error {
			return fmt.Errorf(`%q is not pinned; "hotkey keys remove" cools a key that traffic has made hot`, key)
		})
	})
}

// unpin ends the pins of the job's keys, and returns the keys that had none.
func unpin(job *keyJob) (notPinned []string, err error) {
	const outcome = "no longer pinned"
	ctx := job.cmd.Context()
	if len(job.keys) == 1 { // One key is not worth reading all of the app's pins.
		wasPinned, err := job.registry.Unpin(ctx, job.app, job.keys[0].Text)
		if err != nil || !wasPinned {
			return job.texts(), err
		}
		job.printDone(job.texts(), outcome)
		return nil, nil
	}

	pins, err := job.registry.Read(ctx, registry.Pins.Of(job.app))
	if err != nil {
		return nil, err
	}
	pinned := map[string]bool{}
	for _, pin := range pins {
		pinned[pin.Name] = pin.Pinned()
	}

	pinnedJob := *job
	pinnedJob.keys = nil
	for _, key := range job.keys {
		if pinned[key.Text] {
			pinnedJob.keys = append(pinnedJob.keys, key)
		} else {
			notPinned = append(notPinned, key.Text)
		}
	}
	return notPinned, pinnedJob.inBatches(outcome, func(batch []string) error {
		return job.registry.UnpinBatch(ctx, job.app, batch)
	})
}

func removeCommand() *cobra.Command {
	cmd := leafCommand("remove APP [KEY...]", "Cool keys on every instance, until they reach their thresholds again",
		"hotkey keys remove shop user__7 user__8")

	return withKeys(cmd, keyChecks{}, func(job *keyJob) error {
		return job.inBatches("cool", func(batch []string) error {
			return job.registry.RemoveBatch(cmd.Context(), job.app, batch)
		})
	})
}

func ignoreCommand() *cobra.Command {
	cmd := leafCommand("ignore APP [KEY...]", "Stop counting keys, and exempt them from their limits", "hotkey keys ignore shop sku__1")

	return withKeys(cmd, keyChecks{forWhitelist: true}, func(job *keyJob) error {
		if _, err := setIgnored(job, true); err != nil {
			return err
		}
		job.printDone(job.texts(), "ignored; "+job.choose(
			"if it is hot, it cools when its duration ends",
			"those that are hot cool when their durations end"))
		return nil
	})
}

func unignoreCommand() *cobra.Command {
	cmd := leafCommand("unignore APP [KEY...]", "Count keys again", "hotkey keys unignore shop sku__1")

	return withKeys(cmd, keyChecks{forWhitelist: true}, func(job *keyJob) error {
		notIgnored, err := setIgnored(job, false)
		if err != nil {
			return err
		}
		job.printDone(job.textsExcept(notIgnored), "counted again")
		return job.explainEach(notIgnored, "not ignored", func(key string) error {
			return fmt.Errorf("%q is not on the whitelist of %q; one that is ignored for all apps is on that of %q",
				key, job.app, registry.DefaultGroup)
		})
	})
}

func setIgnored(job *keyJob, ignored bool) (unchanged []string, err error) {
	unchanged, err = job.registry.SetAllIgnored(job.cmd.Context(), job.app, job.texts(), ignored)
	if err != nil && len(job.keys) > 1 {
		printNote(job.cmd, `etcd has not confirmed the edit, which changes all the keys or none; `+
			`"hotkey keys list" shows which.`)
	}
	return unchanged, err
}
