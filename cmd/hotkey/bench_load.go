package main

import (
	"context"
	"fmt"
	"net"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/cmd/hotkey/internal/dev"
	"github.com/hotkey/hotkey/internal/show"
)

// A loadResult is what one workload achieved on a worker, and on the sink.
type loadResult struct {
	Workload string           `json:"workload"`
	Reports  bench.Throughput `json:"reports"`
	Floor    bench.Throughput `json:"floor"`
}

func loadCommand() *cobra.Command {
	cmd := leafCommand("load", "Measure the reports that a worker confirms, beside a sink that only reads them",
		"hotkey bench load",
		"hotkey bench load --workload uniform --key-lengths 14,74 --counts 1,1,20 --packed",
		"hotkey bench load --workload zipf --etcd http://127.0.0.1:2379 --worker 127.0.0.1:11111 --pid 4242")
	p := newProgress()
	targets := addTargetFlags(cmd, p)
	options := addLoadFlags(cmd)
	asJSON := addJSONFlag(cmd)
	allWorkloads := []string{"zipf", "uniform", "unique", "single"}
	workloads := cmd.Flags().StringSlice("workload", allWorkloads, "the `WORKLOADS` to run")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		results := []loadResult{}
		for _, workload := range *workloads {
			options.Workload = bench.Workload(workload)
			result, err := measureLoad(cmd.Context(), targets, *options)
			if err != nil {
				return err
			}
			results = append(results, result)
		}

		p.clear()
		if *asJSON {
			return printJSON(cmd, results)
		}
		return printLoad(cmd, results)
	}
	return cmd
}

// measureLoad runs a workload on a worker, and then for half as long on the sink.
func measureLoad(ctx context.Context, targets *targetFlags, options bench.LoadOptions) (loadResult, error) {
	result := loadResult{Workload: string(options.Workload)}
	err := targets.run(1, func(target bench.Target) (err error) {
		result.Reports, err = target.Load(ctx, options)
		return err
	})
	if err != nil {
		return result, err
	}

	targets.progress.set(result.Workload + ": measuring the floor")
	options.Duration /= 2
	result.Floor, err = dev.Floor(ctx, options)
	return result, err
}

func printLoad(cmd *cobra.Command, results []loadResult) error {
	t := table{{"WORKLOAD", "REPORTS/S", "PER CPU-SECOND", "PEAK MEMORY", "FLOOR PER CPU-SECOND", "CPU OVER FLOOR"}}
	for _, r := range results {
		perCPUSecond, peakMemory := formatCosts(r.Reports)
		floorPerCPUSecond, _ := formatCosts(r.Floor)
		ratio := "-"
		if r.Reports.CPUSeconds > 0 {
			ratio = fmt.Sprintf("%.1fx", r.Floor.PerCPUSecond/r.Reports.PerCPUSecond)
		}
		t.add(r.Workload, show.Number(r.Reports.PerSecond), perCPUSecond, peakMemory, floorPerCPUSecond, ratio)
	}
	return t.print(cmd)
}

func sinkCommand() *cobra.Command {
	cmd := leafCommand("sink", "Read and discard: the floor that load starts for itself", "hotkey bench sink")
	cmd.Hidden = true
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		context.AfterFunc(cmd.Context(), func() { _ = listener.Close() })

		printLine(cmd, "%s", listener.Addr()) // The parent process reads this.
		bench.Sink(listener)
		return nil
	}
	return cmd
}
