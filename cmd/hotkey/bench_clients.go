package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/internal/show"
)

func clientsCommand() *cobra.Command {
	cmd := leafCommand("clients", "Measure the whole system: what a use costs real clients and their worker",
		"hotkey bench clients",
		"hotkey bench clients --clients 20 --rate 3000000")
	targets := addTargetFlags(cmd, newProgress())
	asJSON := addJSONFlag(cmd)

	options := bench.ClientsOptions{Warmup: 3 * time.Second, Duration: 10 * time.Second}
	flags := cmd.Flags()
	flags.Lookup("worker").Hidden = true // Real clients find their workers themselves.
	flags.IntVar(&options.Clients, "clients", 1, "clients in this process")
	flags.Float64Var(&options.Rate, "rate", 500_000, "uses a second, over all clients")
	flags.IntVar(&options.Keys, "keys", 1_000_000, "distinct keys")
	addClientWorkloadFlag(cmd, &options.Workload)
	addTimeFlag(cmd, &options.Warmup, "warmup", "`TIME` before measuring")
	addTimeFlag(cmd, &options.Duration, "duration", "`TIME` to measure for")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var result bench.ClientsResult
		err := targets.run(1, func(target bench.Target) (err error) {
			result, err = target.Clients(cmd.Context(), options)
			return err
		})
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, result)
		}

		perWorkerCore, _ := formatCosts(result.Worker)
		bytes := "-"
		if result.BytesPerUse > 0 {
			bytes = fmt.Sprintf("%.1f", result.BytesPerUse)
		}
		t := table{{"USES/S", "PER WORKER CPU-SECOND", "BYTES A USE", "CLIENT CPU A USE", "A LOCKED MAP'S"}}
		t.add(show.Number(result.Clients.PerSecond), perWorkerCore, bytes, formatEach(result.Clients), formatEach(result.Map))
		return t.print(cmd)
	}
	return cmd
}

// formatEach returns the CPU time of one unit of work, or a dash if it is not known.
func formatEach(t bench.Throughput) string {
	if t.PerCPUSecond == 0 {
		return "-"
	}
	return fmt.Sprintf("%.0f ns", 1e9/t.PerCPUSecond)
}
