package main

import (
	"context"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/cmd/hotkey/internal/dev"
	"github.com/hotkey/hotkey/internal/show"
)

func benchCommand() *cobra.Command {
	cmd := group("bench", "Measure workers: ours or JD's, running or started for the purpose",
		loadCommand(), fanoutCommand(), latencyCommand(), replayCommand(), sinkCommand())
	cmd.Long = cmd.Short + ".\n\nWith --etcd it loads the shared workers registered there, under an app of its own.\nWithout, it starts a worker in a separate process."
	return cmd
}

// addTargetFlags returns a function that runs a measurement against the given workers, or against n of its own.
func addTargetFlags(cmd *cobra.Command, p *progress) func(n int, measure func(bench.Target) error) error {
	etcd, flags := addEtcdFlags(cmd), cmd.Flags()
	flags.Lookup("etcd").DefValue, flags.Lookup("etcd").Usage = "[]", "`URLS` of the workers' etcd (default: start etcd and a worker)"
	workers := flags.StringSlice("worker", nil, "measure only these `HOST:PORT` (default: all shared workers)")
	pid := flags.Int("pid", 0, "the worker's process on this Linux machine, to measure its CPU time and memory")
	extra := flags.String("worker-flags", "", "`FLAGS` for a worker that is started, such as \"--max-memory 2GiB\"")
	return func(n int, measure func(bench.Target) error) error {
		defer p.clear()
		if !flags.Changed("etcd") {
			if len(*workers) > 0 || *pid != 0 || n < 1 {
				return usage("give --etcd with --worker or --pid, so that the worker can be given rules; or let at least one worker be started")
			}
			return dev.WithWorkers(cmd.Context(), n, strings.Fields(*extra), func(t bench.Target) error {
				t.Progress = p.set
				return measure(t)
			})
		}
		if *extra != "" {
			return usage("--worker-flags is for a worker that is started, so leave out either it or --etcd")
		}
		config, err := etcd()
		if err != nil {
			return err
		}
		return measure(bench.Target{Etcd: config, Workers: *workers, PID: *pid, Progress: p.set})
	}
}

func addLoadFlags(cmd *cobra.Command) *bench.LoadOptions {
	o := &bench.LoadOptions{Workload: bench.Zipf, Warmup: 3 * time.Second, Duration: 10 * time.Second}
	cmd.Flags().IntVar(&o.Connections, "connections", 8, "connections to each worker")
	cmd.Flags().IntVar(&o.Keys, "keys", 1_000_000, "distinct keys, over all apps")
	cmd.Flags().IntVar(&o.Rules, "rules", 1, "rules that the keys are spread over")
	cmd.Flags().IntVar(&o.Apps, "apps", 1, "apps that the connections are spread over")
	addTimeFlag(cmd, &o.Warmup, "warmup", "`TIME` before measuring")
	addTimeFlag(cmd, &o.Duration, "duration", "`TIME` to measure for")
	return o
}

// costs returns the rate per CPU-second and the peak memory, where they are known.
func costs(t bench.Throughput) (perCPU, peak string) {
	if t.CPUSeconds == 0 {
		return "-", "-"
	}
	return show.Number(t.PerCPUSecond), show.Bytes(t.PeakMemory)
}

func loadCommand() *cobra.Command {
	cmd := command("load", "Measure the reports that a worker confirms, beside a sink that only reads them",
		"hotkey bench load\nhotkey bench load --workload zipf --etcd http://127.0.0.1:2379 --worker 127.0.0.1:11111 --pid 4242")
	p := newProgress()
	withTarget, o, asJSON := addTargetFlags(cmd, p), addLoadFlags(cmd), addJSONFlag(cmd)
	workloads := cmd.Flags().StringSlice("workload", []string{"zipf", "uniform", "unique", "single"}, "the `WORKLOADS` to run")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		type result struct {
			Workload string           `json:"workload"`
			Reports  bench.Throughput `json:"reports"`
			Floor    bench.Throughput `json:"floor"`
		}
		results := make([]result, len(*workloads))
		t := table{{"WORKLOAD", "REPORTS/S", "PER CPU-SECOND", "PEAK MEMORY", "FLOOR PER CPU-SECOND", "CPU OVER FLOOR"}}
		for i, workload := range *workloads {
			r := &results[i]
			r.Workload, o.Workload = workload, bench.Workload(workload)
			if err := withTarget(1, func(target bench.Target) (err error) {
				r.Reports, err = target.Load(cmd.Context(), *o)
				return err
			}); err != nil {
				return err
			}
			floor := *o
			floor.Duration /= 2
			p.set(workload + ": measuring the floor")
			if r.Floor, err = dev.Floor(cmd.Context(), floor); err != nil {
				return err
			}
			perCPU, peak := costs(r.Reports)
			floorPerCPU, _ := costs(r.Floor)
			ratio := "-"
			if r.Reports.CPUSeconds > 0 {
				ratio = fmt.Sprintf("%.1fx", r.Floor.PerCPUSecond/r.Reports.PerCPUSecond)
			}
			t.add(workload, show.Number(r.Reports.PerSecond), perCPU, peak, floorPerCPU, ratio)
		}
		if p.clear(); *asJSON {
			return printJSON(cmd, results)
		}
		return t.print(cmd)
	}
	return cmd
}

func sinkCommand() *cobra.Command {
	cmd := command("sink", "Read and discard: the floor that load starts for itself", "hotkey bench sink")
	cmd.Hidden = true
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		context.AfterFunc(cmd.Context(), func() { _ = l.Close() })
		say(cmd, "%s", l.Addr())
		bench.Sink(l)
		return nil
	}
	return cmd
}

func fanoutCommand() *cobra.Command {
	cmd := command("fanout", "Measure pushing a stream of hot keys to many connections", "hotkey bench fanout --connections 5000")
	o := bench.FanoutOptions{Duration: 10 * time.Second}
	withTarget, asJSON := addTargetFlags(cmd, newProgress()), addJSONFlag(cmd)
	cmd.Flags().IntVar(&o.Connections, "connections", 1000, "connections that are pushed to")
	cmd.Flags().IntVar(&o.Rate, "rate", 1000, "new hot keys a second")
	addTimeFlag(cmd, &o.Duration, "duration", "`TIME` to send for")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var r bench.FanoutResult
		if err := withTarget(1, func(target bench.Target) (err error) {
			r, err = target.Fanout(cmd.Context(), o)
			return err
		}); err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, r)
		}
		perCPU, peak := costs(r.Deliveries)
		t := table{{"DELIVERIES", "PER SECOND", "PER CPU-SECOND", "PEAK MEMORY", "LAG AT THE END"}}
		t.add(show.Number(r.Deliveries.Count), show.Number(r.Deliveries.PerSecond), perCPU, peak, fmt.Sprintf("%.1f ms", r.LagMillis))
		return t.print(cmd)
	}
	return cmd
}

func latencyCommand() *cobra.Command {
	cmd := command("latency", "Measure the time from a deciding report to its push, idle and at half load", "hotkey bench latency --duration 30s")
	withTarget, o, asJSON := addTargetFlags(cmd, newProgress()), addLoadFlags(cmd), addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var r bench.LatencyResult
		if err := withTarget(1, func(target bench.Target) (err error) {
			r, err = target.Latency(cmd.Context(), *o)
			return err
		}); err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, r)
		}
		t := table{{"LOAD", "REPORTS/S", "SAMPLES", "P50", "P99"}}
		add := func(name string, l bench.Latency) {
			t.add(name, show.Number(l.ReportsPerSecond), show.Number(l.Samples), fmt.Sprintf("%.2f ms", l.P50Millis), fmt.Sprintf("%.2f ms", l.P99Millis))
		}
		add("idle", r.Idle)
		add("half", r.HalfLoad)
		return t.print(cmd)
	}
	return cmd
}
