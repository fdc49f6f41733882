package main

import (
	"encoding/json"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
)

func watchCommand() *cobra.Command {
	cmd := command("watch APP", "Print an app's pushes and pins as they happen", "hotkey watch shop\nhotkey watch shop --json | jq .key")
	options, asJSON, logger := addTokenFlag(cmd), addJSONFlag(cmd), addLogFlags(cmd, slog.LevelWarn)
	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		o, err := options(args[0])
		if err != nil {
			return err
		}
		workers, err := r.Serving(cmd.Context(), o.App)
		if err != nil {
			return err
		}
		remark(cmd, "Watching %s on %d workers. Ctrl-C stops it.", o.App, len(workers))
		link.Watch(cmd.Context(), r, o, logger(), func(k link.KeyState) {
			line := k.Time.Format("15:04:05.000") + "  " + string(k.State) + "  " + show.Text(k.Key)
			switch {
			case *asJSON:
				_ = json.NewEncoder(cmd.OutOrStdout()).Encode(k) // a closed pipe ends the process
			case k.State == link.Hot:
				say(cmd, "%s  count %s", line, show.Number(k.Count))
			default:
				say(cmd, "%s", line)
			}
		})
		return nil
	})
}
