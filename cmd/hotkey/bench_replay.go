package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

func replayCommand() *cobra.Command {
	cmd := leafCommand("replay FILE [FILE...]", "Send a trace, and compare the pushes with an exact count",
		"hotkey bench replay keys.txt --interval 600 --threshold 50",
		"hotkey bench replay keys.txt --rate 5000 --clients 20 --interval 2 --threshold 10")
	describe(cmd,
		`The files are read as by "hotkey rules try", but their times only put them in order.`,
		"With --rate, the trace is read through real clients instead, and the result is",
		"the share of reads that they kept from the backend.")

	p := newProgress()
	targets := addTargetFlags(cmd, p)
	asJSON := addJSONFlag(cmd)
	flags := cmd.Flags()
	rule := rules.Rule{Interval: rules.MaxInterval, Duration: time.Minute}
	addTimeFlag(cmd, &rule.Interval, "interval", "the rule's window, a `TIME`")
	flags.IntVar(&rule.Threshold, "threshold", 50, "the uses that make a key hot")
	addTimeFlag(cmd, &rule.Duration, "duration", "`TIME` for which a key stays hot")
	workers := flags.Int("workers", 3, "workers to start, without --etcd")
	connections := flags.Int("connections", 4, "connections to each worker")
	rate := flags.Float64("rate", 0, "go through real clients, at this many reads a second")
	clients := flags.Int("clients", 10, "clients, with --rate")
	traceIn := addTraceFlags(cmd, p)

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		throughClients := *rate != 0
		if flags.Changed("clients") && !throughClients {
			return newUsageError("--clients needs --rate, the reads a second")
		}

		var (
			replay  bench.ReplayResult
			offload bench.OffloadResult
		)
		trace := traceIn(args)
		err := targets.run(*workers, func(target bench.Target) (err error) {
			if throughClients {
				offload, err = target.Offload(cmd.Context(), trace, rule, *clients, *rate)
			} else {
				replay, err = target.Replay(cmd.Context(), trace, rule, *connections)
			}
			return err
		})
		p.clear()
		if err != nil {
			return err
		}

		if throughClients {
			return printOffload(cmd, offload, *clients, *asJSON)
		}
		printErr := printReplay(cmd, replay, *asJSON)
		if err := checkExact(replay); err != nil {
			return err
		}
		return printErr
	}
	return cmd
}

func printOffload(cmd *cobra.Command, r bench.OffloadResult, clients int, asJSON bool) error {
	if asJSON {
		return printJSON(cmd, r)
	}
	printLine(cmd, "%s reads through %d clients in %.1f s; %s keys turned hot.",
		show.Number(r.Reads), clients, r.Seconds, show.Number(r.HotKeys))
	printLine(cmd, "%s were kept from the backend.", show.Percent(r.Reads-r.Loads, r.Reads))
	return nil
}

func printReplay(cmd *cobra.Command, r bench.ReplayResult, asJSON bool) error {
	if asJSON {
		r.Missed, r.Invented = jsonKeys(r.Missed), jsonKeys(r.Invented)
		return printJSON(cmd, r)
	}
	printLine(cmd, "%s uses of %s keys over %d workers in %.2f s; %s reach the threshold.",
		show.Number(r.Uses), show.Number(r.Keys), r.Workers, r.Seconds, show.Number(r.Expected))
	printLine(cmd, "%s found, %d missed, %d invented.", show.Number(r.Found), len(r.Missed), len(r.Invented))
	return nil
}

// checkExact fails unless the workers pushed exactly the keys that reach the threshold.
func checkExact(r bench.ReplayResult) error {
	if len(r.Missed) == 0 && len(r.Invented) == 0 {
		return nil
	}
	missed := r.Missed[:min(10, len(r.Missed))]
	invented := r.Invented[:min(10, len(r.Invented))]
	return fmt.Errorf("the pushes are not exact: missed %q, invented %q (at most ten of each)", missed, invented)
}

func jsonKeys(keys []string) []string {
	escaped := make([]string, len(keys))
	for i, key := range keys {
		escaped[i] = jsonKey(key)
	}
	return escaped
}
