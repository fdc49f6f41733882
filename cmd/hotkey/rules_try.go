package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/internal/show"
)

func rulesTryCommand() *cobra.Command {
	cmd := leafCommand("try RULES TRACE", "Show what rules would do with recorded traffic, without a cluster",
		"hotkey rules try rules.yaml access.log.gz --thresholds 20,100,500 --instances 40",
		"hotkey rules try rules.yaml keys.txt --rate 5000")
	describe(cmd,
		"A trace is one key a line (give --rate), time and key as CSV, an nginx or Apache",
		"access log, or the output of redis-cli monitor. It may be gzipped.")

	var options bench.TryOptions
	flags := cmd.Flags()
	flags.IntSliceVar(&options.Thresholds, "thresholds", nil,
		"compare these `NUMBERS` in place of the rules' own thresholds")
	flags.Float64Var(&options.Rate, "rate", 0, "uses a second, for a trace without times")
	flags.IntVar(&options.Instances, "instances", 1,
		"instances that share the traffic, each loading a hot key's value once")
	format := flags.String("format", "", "keys, csv, access or redis (default: detected)")
	top := flags.Uint("top", 5, "hot keys to name for each rule and threshold; JSON has them all")
	asJSON := addJSONFlag(cmd)

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		rulesFile, traceFile := args[0], args[1]
		list, err := readRules(cmd, rulesFile)
		if err != nil {
			return err
		}
		p := newProgress()
		options.Rules = list
		options.Progress = p.set

		var result bench.TryResult
		err = withTrace(cmd, traceFile, *format, p, func(trace bench.Trace) (err error) {
			result, err = bench.Try(cmd.Context(), trace, options)
			return err
		})
		if err != nil {
			return err
		}

		if result.Evicted > 0 {
			printNote(cmd, "warning: the counters were full, so some hot keys may be missing; try a shorter interval")
		}
		if *asJSON {
			return printJSON(cmd, result)
		}
		return printTryResult(cmd, result, int(*top))
	}
	return cmd
}

// printTryResult prints a row for each rule and threshold, which names at most top keys.
func printTryResult(cmd *cobra.Command, result bench.TryResult, top int) error {
	span := time.Duration(result.Seconds * float64(time.Second)).Round(100 * time.Millisecond)
	printLine(cmd, "%s reads over %v, of which %s match no rule.\n",
		show.Number(result.Reads), span, show.Percent(result.Unmatched, result.Reads))

	t := table{{"RULE", "THRESHOLD", "READS", "HOT KEYS", "MOST AT ONCE", "FROM MEMORY", "MOST SERVED"}}
	for _, r := range result.Rules {
		var mostServed []string
		for _, k := range r.HotKeys[:min(top, len(r.HotKeys))] {
			mostServed = append(mostServed, fmt.Sprintf("%s (%s)", show.Text(k.Key), show.Number(k.Served)))
		}
		t.add(
			show.Text(r.Rule),
			show.Number(r.Threshold),
			show.Number(r.Reads),
			show.Number(len(r.HotKeys)),
			show.Number(r.MostHot),
			show.Percent(r.Served, r.Reads),
			strings.Join(mostServed, ", "),
		)
	}
	return t.print(cmd)
}
