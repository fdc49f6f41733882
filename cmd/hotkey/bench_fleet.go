package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/cmd/hotkey/internal/dev"
	"github.com/hotkey/hotkey/internal/show"
)

const maxFleetWorkers = 32

func fleetCommand() *cobra.Command {
	cmd := leafCommand("fleet", "Measure many real clients: what they cost workers and etcd, and how soon they know of a spike",
		"hotkey bench fleet",
		"hotkey bench fleet --instances 2000 --key-lengths 14,74 --spike-rate 100000")
	targets := addTargetFlags(cmd, newProgress())
	asJSON := addJSONFlag(cmd)

	options := bench.FleetOptions{Interval: 2 * time.Second, Warmup: 3 * time.Second, Duration: 10 * time.Second}
	flags := cmd.Flags()
	flags.Lookup("worker").Hidden = true // Real clients find their workers themselves.
	flags.Lookup("pid").Hidden = true
	flags.IntSliceVar(&targets.workerPIDs, "worker-pids", nil, "the workers' `PROCESSES` on this Linux machine, to measure their CPU time and memory")
	flags.IntVar(&targets.etcdPID, "etcd-pid", 0, "etcd's process on this Linux machine, to measure its CPU time and memory")
	workers := flags.Int("workers", 1, "workers to start")
	flags.IntVar(&options.Instances, "instances", 200, "clients in this process")
	flags.Float64Var(&options.Rate, "rate", 50, "uses a second on each instance")
	addClientWorkloadFlag(cmd, &options.Workload)
	flags.IntVar(&options.Keys, "keys", 1_000_000, "distinct keys")
	addKeyLengthsFlag(cmd, &options.KeyLengths)
	addTimeFlag(cmd, &options.Interval, "interval", "the rule's interval, as a `TIME`")
	flags.IntVar(&options.Threshold, "threshold", 200, "the rule's threshold")
	flags.IntVar(&options.Spikes, "spikes", 40, "keys that spike, one after another, once the costs are measured")
	flags.Float64Var(&options.SpikeRate, "spike-rate", 5000, "uses a second of a key that spikes, over all instances")
	addTimeFlag(cmd, &options.Warmup, "warmup", "`TIME` before measuring")
	addTimeFlag(cmd, &options.Duration, "duration", "`TIME` to measure costs for")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if flags.Changed("workers") && flags.Changed("etcd") {
			return newUsageError("--workers is for workers that are started, so leave out either it or --etcd")
		}
		if *workers < 1 || *workers > maxFleetWorkers {
			return newUsageError(fmt.Sprintf("--workers must be 1 to %d, not %d", maxFleetWorkers, *workers))
		}
		var result bench.FleetResult
		err := targets.run(*workers, func(target bench.Target) (err error) {
			result, err = target.Fleet(cmd.Context(), options)
			return err
		})
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, result)
		}
		return printFleet(cmd, result)
	}
	return cmd
}

func printFleet(cmd *cobra.Command, result bench.FleetResult) error {
	t := table{
		{"PART", "CORES", "USES PER CPU-SECOND", "PEAK MEMORY"},
		costRow("workers", result.Workers),
		costRow("clients", result.Clients),
		costRow("etcd", result.Etcd),
	}
	if err := t.print(cmd); err != nil {
		return err
	}

	printLine(cmd, "\nThe instances made %s uses a second.", show.Number(result.Clients.PerSecond))
	if d := result.Detection; d.Spikes > 0 {
		printLine(cmd, "Of %d spikes, from the deciding use until all instances knew: p50 %.1f ms, p95 %.1f ms, worst %.1f ms.",
			d.Spikes, d.P50Millis, d.P95Millis, d.MaxMillis)
	}
	return nil
}

func costRow(part string, t bench.Throughput) []string {
	cores := "-"
	if t.CPUSeconds > 0 {
		cores = fmt.Sprintf("%.3f", t.CPUSeconds/t.Seconds)
	}
	perCPUSecond, peakMemory := formatCosts(t)
	return []string{part, cores, perCPUSecond, peakMemory}
}

func benchEtcdCommand() *cobra.Command {
	cmd := leafCommand("etcd DIR", "Run the etcd that a benchmark starts for itself", "hotkey bench etcd ./data")
	cmd.Hidden = true
	cmd.Args = cobra.ExactArgs(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return dev.ServeEtcd(cmd.Context(), args[0], cmd.OutOrStdout())
	}
	return cmd
}
