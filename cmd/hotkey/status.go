package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
)

func statusCommand() *cobra.Command {
	cmd := command("status", "Show the workers, the apps and their connected clients", "hotkey status --json")
	asJSON := addJSONFlag(cmd)
	return withRegistry(cmd, func(r *registry.Registry, _ []string) error {
		entries, err := r.Read(cmd.Context(), registry.ClusterSources()...)
		if err != nil {
			return err
		}
		cluster := registry.Describe(entries)
		if *asJSON {
			return printJSON(cmd, cluster)
		}
		workers := table{{"WORKER", "GROUP", "STATE", "VERSION", "CLIENTS", "REPORTS/S", "KEYS", "MEMORY"}}
		for _, w := range cluster.Workers {
			rate, memory := "-", "-"
			if w.Version != "" {
				rate, memory = show.Number(w.ReportsPerSecond), show.Bytes(w.Memory)+" of "+show.Bytes(w.MaxMemory)
			}
			workers.add(show.Text(w.Address), show.Text(w.Group), w.State(), show.Text(cmp.Or(w.Version, "JD")), show.Number(w.Clients), rate, show.Number(w.Keys), memory)
		}
		apps := table{{"APP", "RULES", "CLIENTS", "REPORTS/S", "KEYS", "HOT"}}
		for _, a := range cluster.Apps {
			rules := show.Number(a.Rules)
			if a.Faults > 0 {
				rules += fmt.Sprintf(" (%d broken)", a.Faults)
			}
			apps.add(show.Text(a.Name), rules, show.Number(a.Clients), show.Number(a.ReportsPerSecond), show.Number(a.Keys), show.Number(a.HotKeys))
		}
		if len(cluster.Workers) == 0 {
			workers = table{{`No worker is registered. Start one with "hotkey worker".`}}
		}
		if len(cluster.Apps) == 0 {
			apps = table{{`No app has rules. Give one some with "hotkey rules set APP FILE".`}}
		}
		workers.add()
		return cmp.Or(workers.print(cmd), apps.print(cmd))
	})
}
