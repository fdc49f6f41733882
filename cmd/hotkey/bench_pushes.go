package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/internal/show"
)

func fanoutCommand() *cobra.Command {
	cmd := leafCommand("fanout", "Measure pushing a stream of hot keys to many connections",
		"hotkey bench fanout --connections 5000")
	targets := addTargetFlags(cmd, newProgress())
	asJSON := addJSONFlag(cmd)
	options := bench.FanoutOptions{Duration: 10 * time.Second}
	cmd.Flags().IntVar(&options.Connections, "connections", 1000, "connections that are pushed to")
	cmd.Flags().IntVar(&options.Rate, "rate", 1000, "new hot keys a second")
	addTimeFlag(cmd, &options.Duration, "duration", "`TIME` to send for")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var result bench.FanoutResult
		err := targets.run(1, func(target bench.Target) (err error) {
			result, err = target.Fanout(cmd.Context(), options)
			return err
		})
		if err != nil {
			return err
		}

		if *asJSON {
			return printJSON(cmd, result)
		}
		deliveries := result.Deliveries
		perCPUSecond, peakMemory := formatCosts(deliveries)
		lag := fmt.Sprintf("%.1f ms", result.LagMillis)
		t := table{{"DELIVERIES", "PER SECOND", "PER CPU-SECOND", "PEAK MEMORY", "LAG AT THE END"}}
		t.add(show.Number(deliveries.Count), show.Number(deliveries.PerSecond), perCPUSecond, peakMemory, lag)
		return t.print(cmd)
	}
	return cmd
}

func latencyCommand() *cobra.Command {
	cmd := leafCommand("latency", "Measure the time from a deciding report to its push, idle and at half load",
		"hotkey bench latency --duration 30s")
	targets := addTargetFlags(cmd, newProgress())
	options := addLoadFlags(cmd)
	asJSON := addJSONFlag(cmd)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var result bench.LatencyResult
		err := targets.run(1, func(target bench.Target) (err error) {
			result, err = target.Latency(cmd.Context(), *options)
			return err
		})
		if err != nil {
			return err
		}

		if *asJSON {
			return printJSON(cmd, result)
		}
		t := table{
			{"LOAD", "REPORTS/S", "SAMPLES", "P50", "P99"},
			latencyRow("idle", result.Idle),
			latencyRow("half", result.HalfLoad),
		}
		return t.print(cmd)
	}
	return cmd
}

func latencyRow(load string, latency bench.Latency) []string {
	return []string{
		load,
		show.Number(latency.ReportsPerSecond),
		show.Number(latency.Samples),
		fmt.Sprintf("%.2f ms", latency.P50Millis),
		fmt.Sprintf("%.2f ms", latency.P99Millis),
	}
}
