package main

import (
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/cmd/hotkey/internal/dev"
	"github.com/hotkey/hotkey/internal/show"
)

func benchCommand() *cobra.Command {
	cmd := parentCommand("bench", "Measure workers: ours or JD's, running or started for the purpose",
		loadCommand(),
		fleetCommand(),
		clientsCommand(),
		fanoutCommand(),
		latencyCommand(),
		replayCommand(),
		sinkCommand(),
		benchEtcdCommand(),
	)
	describe(cmd,
		"With --etcd it loads the shared workers registered there, under an app of its own.",
		"Without, it starts a worker in a separate process.")
	return cmd
}

// targetFlags say which workers a benchmark measures.
type targetFlags struct {
	cmd         *cobra.Command
	progress    *progress
	etcd        *etcdFlags
	workers     []string
	pid         int
	workerPIDs  []int
	etcdPID     int
	workerFlags string
}

func addTargetFlags(cmd *cobra.Command, p *progress) *targetFlags {
	f := &targetFlags{cmd: cmd, progress: p, etcd: addEtcdFlags(cmd)}
	flags := cmd.Flags()

	// Here --etcd has no default, and the help shows none for an empty list.
	etcd := flags.Lookup("etcd")
	etcd.DefValue = "[]"
	etcd.Usage = "`URLS` of the workers' etcd (default: start etcd and a worker)"

	flags.StringSliceVar(&f.workers, "worker", nil, "measure only these `HOST:PORT` (default: all shared workers)")
	flags.IntVar(&f.pid, "pid", 0, "the worker's process on this Linux machine, to measure its CPU time and memory")
	flags.StringVar(&f.workerFlags, "worker-flags", "",
		"`FLAGS` for a worker that is started, such as \"--max-memory 2GiB\"")
	return f
}

// run calls measure with the workers behind --etcd or, without that flag, with n that it starts.
func (f *targetFlags) run(n int, measure func(bench.Target) error) error {
	defer f.progress.clear()
	if f.cmd.Flags().Changed("etcd") {
		return f.runOnExisting(measure)
	}
	return f.runOnNew(n, measure)
}

func (f *targetFlags) runOnExisting(measure func(bench.Target) error) error {
	if f.workerFlags != "" {
		return newUsageError("--worker-flags is for a worker that is started, so leave out either it or --etcd")
	}
	config, err := f.etcd.config()
	if err != nil {
		return err
	}
	return measure(bench.Target{
		Etcd:       config,
		Workers:    f.workers,
		PID:        f.pid,
		WorkerPIDs: f.workerPIDs,
		EtcdPID:    f.etcdPID,
		Progress:   f.progress.set,
	})
}

func (f *targetFlags) runOnNew(n int, measure func(bench.Target) error) error {
	if f.etcdPID != 0 || len(f.workerPIDs) > 0 {
		return newUsageError("--etcd-pid and --worker-pids are for a cluster that is running, so give --etcd too")
	}
	namesAWorker := len(f.workers) > 0 || f.pid != 0
	if namesAWorker || n < 1 {
		return newUsageError("give --etcd with --worker or --pid, so that the worker can be given rules; " +
			"or let at least one worker be started")
	}
	return dev.WithWorkers(f.cmd.Context(), n, strings.Fields(f.workerFlags), func(target bench.Target) error {
		target.Progress = f.progress.set
		return measure(target)
	})
}

func addLoadFlags(cmd *cobra.Command) *bench.LoadOptions {
	options := &bench.LoadOptions{Workload: bench.Zipf, Warmup: 3 * time.Second, Duration: 10 * time.Second}
	flags := cmd.Flags()
	flags.IntVar(&options.Connections, "connections", 8, "connections to each worker")
	flags.IntVar(&options.Keys, "keys", 1_000_000, "distinct keys, over all apps")
	flags.IntVar(&options.Rules, "rules", 1, "rules that the keys are spread over")
	flags.IntVar(&options.Apps, "apps", 1, "apps that the connections are spread over")
	flags.BoolVar(&options.Packed, "packed", false, "send packed reports, as Go clients do, instead of JD's full ones")
	addKeyLengthsFlag(cmd, &options.KeyLengths)
	flags.StringVar((*string)(&options.Counts), "counts", "1", "`COUNTS` of uses in a report, equally common, such as 1,1,20")
	addTimeFlag(cmd, &options.Warmup, "warmup", "`TIME` before measuring")
	addTimeFlag(cmd, &options.Duration, "duration", "`TIME` to measure for")
	return options
}

func addClientWorkloadFlag(cmd *cobra.Command, workload *bench.Workload) {
	cmd.Flags().StringVar((*string)(workload), "workload", string(bench.Uniform), "how keys are drawn: uniform or zipf")
}

func addKeyLengthsFlag(cmd *cobra.Command, lengths *bench.Mix) {
	cmd.Flags().StringVar((*string)(lengths), "key-lengths", "14", "`LENGTHS` of keys in bytes, equally common, such as 14,74")
}

// formatCosts returns the rate per CPU-second and the peak memory, or dashes if they are not known.
func formatCosts(t bench.Throughput) (perCPUSecond, peakMemory string) {
	if t.CPUSeconds == 0 {
		return "-", "-"
	}
	return show.Number(t.PerCPUSecond), show.Bytes(t.PeakMemory)
}
