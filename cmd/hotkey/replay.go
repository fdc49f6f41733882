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
	cmd := command("replay FILE", "Send a trace, and compare the pushes with an exact count",
		"hotkey bench replay keys.txt --interval 600 --threshold 50\nhotkey bench replay keys.txt --rate 5000 --clients 20 --interval 2 --threshold 10")
	cmd.Long = cmd.Short + ".\n\nWith --rate, the trace is read through real clients instead, and the result is\nthe share of reads that they kept from the backend."
	p, flags := newProgress(), cmd.Flags()
	withTarget, asJSON := addTargetFlags(cmd, p), addJSONFlag(cmd)
	rule := rules.Rule{Interval: rules.MaxInterval, Duration: time.Minute}
	addTimeFlag(cmd, &rule.Interval, "interval", "the rule's window, a `TIME`")
	flags.IntVar(&rule.Threshold, "threshold", 50, "the uses that make a key hot")
	addTimeFlag(cmd, &rule.Duration, "duration", "`TIME` for which a key stays hot")
	workers := flags.Int("workers", 3, "workers to start, without --etcd")
	connections := flags.Int("connections", 4, "connections to each worker")
	rate, clients := flags.Float64("rate", 0, "go through real clients, at this many reads a second"), flags.Int("clients", 10, "clients, with --rate")
	format := flags.String("format", "keys", "keys (one a line), csv, access or redis; times are not used")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var (
			exact   bench.ReplayResult
			offload bench.OffloadResult
		)
		if flags.Changed("clients") && *rate == 0 {
			return usage("--clients needs --rate, the reads a second")
		}
		if err := withTrace(cmd, args[0], *format, p, func(trace bench.Trace) error {
			return withTarget(*workers, func(target bench.Target) (err error) {
				if *rate != 0 {
					offload, err = target.Offload(cmd.Context(), trace, rule, *clients, *rate)
				} else {
					exact, err = target.Replay(cmd.Context(), trace, rule, *connections)
				}
				return err
			})
		}); err != nil {
			return err
		}
		if *rate == 0 {
			return printReplay(cmd, exact, *asJSON)
		}
		if *asJSON {
			return printJSON(cmd, offload)
		}
		say(cmd, "%s reads through %d clients in %.1f s; %s keys turned hot.", show.Number(offload.Reads), *clients, offload.Seconds, show.Number(offload.HotKeys))
		say(cmd, "%s were kept from the backend.", show.Percent(offload.Reads-offload.Loads, offload.Reads))
		return nil
	}
	return cmd
}

func printReplay(cmd *cobra.Command, r bench.ReplayResult, asJSON bool) (err error) {
	if asJSON {
		err = printJSON(cmd, r)
	} else {
		say(cmd, "%s uses of %s keys over %d workers in %.2f s; %s reach the threshold.", show.Number(r.Uses), show.Number(r.Keys), r.Workers, r.Seconds, show.Number(r.Expected))
		say(cmd, "%s found, %d missed, %d invented.", show.Number(r.Found), len(r.Missed), len(r.Invented))
	}
	if len(r.Missed)+len(r.Invented) > 0 {
		return fmt.Errorf("the pushes are not exact: missed %q, invented %q (at most ten of each)", r.Missed[:min(10, len(r.Missed))], r.Invented[:min(10, len(r.Invented))])
	}
	return err
}
