package main

import (
	"encoding/json"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/operator"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
)

func watchCommand() *cobra.Command {
	cmd := leafCommand("watch APP", "Print an app's pushes and pins as they happen",
		"hotkey watch shop",
		"hotkey watch shop --json | jq .key")
	token := addTokenFlag(cmd)
	asJSON := addJSONFlag(cmd)
	newLogger := addLogFlags(cmd, slog.LevelWarn)

	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		app := args[0]
		options, err := token.linkOptions(app)
		if err != nil {
			return err
		}
		workers, err := r.Serving(cmd.Context(), app)
		if err != nil {
			return err
		}

		printNote(cmd, "Watching %s on %d workers. Ctrl-C stops it.", app, len(workers))
		operator.Watch(cmd.Context(), r, options, newLogger(), func(k operator.KeyState) {
			printKeyState(cmd, k, *asJSON)
		})
		return nil
	})
}

func printKeyState(cmd *cobra.Command, k operator.KeyState, asJSON bool) {
	if asJSON {
		k.Key = jsonKey(k.Key)
		_ = json.NewEncoder(cmd.OutOrStdout()).Encode(k) // A closed pipe ends the process.
		return
	}

	line := k.Time.Format("15:04:05.000") + "  " + string(k.State) + "  " + show.Text(k.Key)
	if k.Pattern {
		line += "  (a pattern)"
	}
	if k.State == operator.Hot {
		line += "  count " + show.Number(k.Count)
	}
	printLine(cmd, "%s", line)
}
