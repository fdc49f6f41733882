package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
)

func statusCommand() *cobra.Command {
	cmd := leafCommand("status", "Show the workers, the apps and their connected clients", "hotkey status --json")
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
		if err := printWorkers(cmd, cluster); err != nil {
			return err
		}
		printLine(cmd, "")
		if err := printApps(cmd, cluster); err != nil {
			return err
		}
		printRefusals(cmd, cluster)
		return nil
	})
}

func printWorkers(cmd *cobra.Command, cluster registry.Cluster) error {
	if len(cluster.Workers) == 0 {
		printLine(cmd, `No worker is registered. Start one with "hotkey worker".`)
		return nil
	}

	t := table{{"WORKER", "GROUP", "STATE", "VERSION", "CLIENTS", "REPORTS/S", "KEYS", "MEMORY"}}
	for _, w := range cluster.Workers {
		// JD's workers publish none of these three.
		version, rate, memory := "JD", "-", "-"
		if w.Version != "" {
			version = show.Text(w.Version)
			rate = show.Number(w.ReportsPerSecond)
			memory = show.Bytes(w.Memory) + " of " + show.Bytes(w.MaxMemory)
		}
		t.add(
			show.Text(w.Address),
			show.Text(w.Group),
			w.State(),
			version,
			show.Number(w.Clients),
			rate,
			show.Number(w.Keys),
			memory,
		)
	}
	return t.print(cmd)
}

func printApps(cmd *cobra.Command, cluster registry.Cluster) error {
	if len(cluster.Apps) == 0 {
		printLine(cmd, noRulesHint)
		return nil
	}

	t := table{{"APP", "RULES", "CLIENTS", "REPORTS/S", "KEYS", "HOT", "USES/S"}}
	for _, app := range cluster.Apps {
		rules := show.Number(app.Rules)
		if app.Faults > 0 {
			rules += fmt.Sprintf(" (%d broken)", app.Faults)
		}
		t.add(
			show.Text(app.Name),
			rules,
			show.Number(app.Clients),
			show.Number(app.ReportsPerSecond),
			show.Number(app.Keys),
			show.Number(app.HotKeys),
			show.Number(app.TotalUsesPerSecond),
		)
	}
	return t.print(cmd)
}

func printRefusals(cmd *cobra.Command, cluster registry.Cluster) {
	explain := func(whose string, r *registry.Refusals) {
		if r != nil {
			printLine(cmd, "\n%s were refused in the last half minute (%s): %s.", whose, show.Text(r.Reason), show.Text(r.Advice))
		}
	}
	for _, app := range cluster.Apps {
		explain("Clients of "+show.Text(app.Name), app.Refused)
	}
	for _, w := range cluster.Workers {
		explain("Connections to "+show.Text(w.Address), w.Refused)
	}
}
