package main

import (
	"cmp"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/proto"
)

func keysCommand() *cobra.Command {
	return group("keys", "See an app's hot keys, and step in", keysListCommand(), pinCommand(), unpinCommand(),
		invalidateCommand(), removeCommand(), ignoreCommand(true), ignoreCommand(false))
}

func keysListCommand() *cobra.Command {
	cmd := command("list APP", "List the keys that are hot, pinned or ignored", "hotkey keys list shop")
	options, asJSON := addTokenFlag(cmd), addJSONFlag(cmd)
	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		o, err := options(args[0])
		if err != nil {
			return err
		}
		keys, incomplete := link.ListKeys(cmd.Context(), r, o)
		t := table{{"KEY", "STATE", "COUNT", "COOLS IN"}}
		for _, k := range keys {
			if k.State == link.Hot {
				t.add(show.Text(k.Key), string(k.State), show.Number(k.Count), time.Until(k.Until).Round(time.Second).String())
			} else {
				t.add(show.Text(k.Key), string(k.State), "-", "-")
			}
		}
		switch {
		case keys == nil:
		case *asJSON:
			err = printJSON(cmd, keys)
		case len(keys) > 0:
			err = t.print(cmd)
		case incomplete == nil:
			remark(cmd, "No key of %s is hot, pinned or ignored.", args[0])
		}
		return cmp.Or(err, incomplete)
	})
}

// keyCommand returns a command that acts on one key, and prints what act says of it.
func keyCommand(cmd *cobra.Command, act func(r *registry.Registry, app, key string) (string, error)) *cobra.Command {
	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		if err := proto.CheckKey(args[1]); err != nil {
			return usageError{err}
		}
		outcome, err := act(r, args[0], args[1])
		if err == nil {
			say(cmd, "%s %s.", show.Text(args[1]), outcome)
		}
		return err
	})
}

func pinCommand() *cobra.Command {
	cmd := command("pin APP KEY", "Make a key hot on every instance, ahead of its traffic", "hotkey keys pin shop sku__42 --for 2h")
	ttl := time.Hour
	addTimeFlag(cmd, &ttl, "for", "`TIME` until the pin ends; 0 for never")
	return keyCommand(cmd, func(r *registry.Registry, app, key string) (string, error) {
		if ttl == 0 {
			return "is pinned until it is unpinned", r.Pin(cmd.Context(), app, key, 0)
		}
		return fmt.Sprint("is pinned for ", ttl), r.Pin(cmd.Context(), app, key, ttl)
	})
}

func unpinCommand() *cobra.Command {
	cmd := command("unpin APP KEY", "End a pin, which cools the key", "hotkey keys unpin shop sku__42")
	return keyCommand(cmd, func(r *registry.Registry, app, key string) (string, error) {
		was, err := r.Unpin(cmd.Context(), app, key)
		if err == nil && !was {
			err = fmt.Errorf(`%q is not pinned; "hotkey keys remove" cools a key that traffic has made hot`, key)
		}
		return "is no longer pinned", err
	})
}

func removeCommand() *cobra.Command {
	cmd := command("remove APP KEY", "Cool a key on every instance, until it reaches its threshold anew", "hotkey keys remove shop user__7")
	return keyCommand(cmd, func(r *registry.Registry, app, key string) (string, error) {
		return "is cool", r.Remove(cmd.Context(), app, key)
	})
}

func invalidateCommand() *cobra.Command {
	cmd := command("invalidate APP KEY", "Drop a key's cached value on every instance, and leave it hot", "hotkey keys invalidate shop sku__42")
	options := addTokenFlag(cmd)
	return keyCommand(cmd, func(r *registry.Registry, app, key string) (string, error) {
		o, err := options(app)
		if err == nil {
			err = link.Invalidate(cmd.Context(), r, o, key)
		}
		return "is invalidated", err
	})
}

func ignoreCommand(ignore bool) *cobra.Command {
	cmd, outcome := command("ignore APP KEY", "Stop counting a key", "hotkey keys ignore shop sku__1"), "is ignored; if it is hot, it cools when its duration ends"
	if !ignore {
		cmd, outcome = command("unignore APP KEY", "Count a key again", "hotkey keys unignore shop sku__1"), "is counted again"
	}
	return keyCommand(cmd, func(r *registry.Registry, app, key string) (string, error) {
		changed, err := r.SetIgnored(cmd.Context(), app, key, ignore)
		if err == nil && !changed && !ignore {
			err = fmt.Errorf("%q is not on the whitelist of %q; one that is ignored for all apps is on that of %q", key, app, registry.DefaultGroup)
		}
		return outcome, err
	})
}
