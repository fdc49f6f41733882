package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/proto"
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
		keys, listErr := link.ListKeys(cmd.Context(), r, options)
		if keys == nil {
			return listErr
		}

		switch {
		case *asJSON:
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

func printKeys(cmd *cobra.Command, keys []link.KeyState) error {
	t := table{{"KEY", "STATE", "COUNT", "COOLS IN"}}
	for _, k := range keys {
		count, coolsIn := "-", "-"
		if k.State == link.Hot {
			count = show.Number(k.Count)
		}
		if !k.Until.IsZero() {
			coolsIn = time.Until(k.Until).Round(time.Second).String()
		}
		t.add(show.Text(k.Key), string(k.State), count, coolsIn)
	}
	return t.print(cmd)
}

// A keyAction changes one key. If it succeeds, outcome ends a sentence that starts with the key.
type keyAction func(r *registry.Registry, app, key string) (outcome string, err error)

// withKeyAction makes cmd, whose arguments are APP and KEY, run act and print the outcome.
func withKeyAction(cmd *cobra.Command, act keyAction) *cobra.Command {
	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		app, key := args[0], args[1]
		if err := proto.CheckKey(key); err != nil {
			return usageError{err}
		}

		outcome, err := act(r, app, key)
		if err != nil {
			return err
		}
		printLine(cmd, "%s %s.", show.Text(key), outcome)
		return nil
	})
}

func pinCommand() *cobra.Command {
	cmd := leafCommand("pin APP KEY", "Make a key hot on every instance, ahead of its traffic",
		"hotkey keys pin shop sku__42 --for 2h")
	ttl := time.Hour
	addTimeFlag(cmd, &ttl, "for", "`TIME` until the pin ends; 0 for never")

	return withKeyAction(cmd, func(r *registry.Registry, app, key string) (string, error) {
		if err := r.Pin(cmd.Context(), app, key, ttl); err != nil {
			return "", err
		}
		if ttl == 0 {
			return "is pinned until it is unpinned", nil
		}
		return "is pinned for " + ttl.String(), nil
	})
}

func unpinCommand() *cobra.Command {
	cmd := leafCommand("unpin APP KEY", "End a pin, which cools the key", "hotkey keys unpin shop sku__42")
	return withKeyAction(cmd, func(r *registry.Registry, app, key string) (string, error) {
		wasPinned, err := r.Unpin(cmd.Context(), app, key)
		if err != nil {
			return "", err
		}
		if !wasPinned {
			return "", fmt.Errorf(`%q is not pinned; "hotkey keys remove" cools a key that traffic has made hot`, key)
		}
		return "is no longer pinned", nil
	})
}

func removeCommand() *cobra.Command {
	cmd := leafCommand("remove APP KEY", "Cool a key on every instance, until it reaches its threshold again",
		"hotkey keys remove shop user__7")
	return withKeyAction(cmd, func(r *registry.Registry, app, key string) (string, error) {
		if err := r.Remove(cmd.Context(), app, key); err != nil {
			return "", err
		}
		return "is cool", nil
	})
}

func invalidateCommand() *cobra.Command {
	cmd := leafCommand("invalidate APP KEY", "Drop a key's cached value on every instance, and leave it hot",
		"hotkey keys invalidate shop sku__42")
	token := addTokenFlag(cmd)

	return withKeyAction(cmd, func(r *registry.Registry, app, key string) (string, error) {
		options, err := token.linkOptions(app)
		if err != nil {
			return "", err
		}
		if err := link.Invalidate(cmd.Context(), r, options, key); err != nil {
			return "", err
		}
		return "is invalidated", nil
	})
}

func ignoreCommand() *cobra.Command {
	cmd := leafCommand("ignore APP KEY", "Stop counting a key", "hotkey keys ignore shop sku__1")
	return withKeyAction(cmd, func(r *registry.Registry, app, key string) (string, error) {
		if _, err := r.SetIgnored(cmd.Context(), app, key, true); err != nil {
			return "", err
		}
		return "is ignored; if it is hot, it cools when its duration ends", nil
	})
}

func unignoreCommand() *cobra.Command {
	cmd := leafCommand("unignore APP KEY", "Count a key again", "hotkey keys unignore shop sku__1")
	return withKeyAction(cmd, func(r *registry.Registry, app, key string) (string, error) {
		wasIgnored, err := r.SetIgnored(cmd.Context(), app, key, false)
		if err != nil {
			return "", err
		}
		if !wasIgnored {
			return "", fmt.Errorf("%q is not on the whitelist of %q; one that is ignored for all apps is on that of %q",
				key, app, registry.DefaultGroup)
		}
		return "is counted again", nil
	})
}
