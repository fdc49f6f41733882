package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/internal/show"
)

// withTrace opens a trace for use, and names the lines that cannot be read.
func withTrace(cmd *cobra.Command, name, format string, p *progress, use func(bench.Trace) error) error {
	const named = 100
	file, err := openInput(cmd, name)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	skipped := 0
	err = use(bench.Trace{Source: file, Format: format, Warn: func(err error) {
		if skipped++; skipped <= named {
			p.clear()
			remark(cmd, "warning: %s: skipped %v", name, err)
		}
	}})
	if p.clear(); skipped > named {
		remark(cmd, "warning: %s: skipped %s more lines", name, show.Number(skipped-named))
	}
	return err
}

func rulesTryCommand() *cobra.Command {
	cmd := command("try RULES TRACE", "Show what rules would do with recorded traffic, without a cluster",
		"hotkey rules try rules.yaml access.log.gz --thresholds 20,100,500 --instances 40\nhotkey rules try rules.yaml keys.txt --rate 5000")
	cmd.Long = cmd.Short + ".\n\nA trace is one key a line (give --rate), time and key as CSV, an nginx or Apache\naccess log, or the output of redis-cli monitor. It may be gzipped."
	var o bench.TryOptions
	cmd.Flags().IntSliceVar(&o.Thresholds, "thresholds", nil, "compare these `NUMBERS` in place of the rules' own thresholds")
	cmd.Flags().Float64Var(&o.Rate, "rate", 0, "uses a second, for a trace without times")
	cmd.Flags().IntVar(&o.Instances, "instances", 1, "instances that share the traffic, each loading a hot key's value once")
	format := cmd.Flags().String("format", "", "keys, csv, access or redis (default: detected)")
	top, asJSON := cmd.Flags().Uint("top", 5, "hot keys to name for each rule and threshold; JSON has them all"), addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if o.Rules, err = readRules(cmd, args[0]); err != nil {
			return err
		}
		var result bench.TryResult
		p := newProgress()
		o.Progress = p.set
		if err := withTrace(cmd, args[1], *format, p, func(trace bench.Trace) (err error) {
			result, err = bench.Try(cmd.Context(), trace, o)
			return err
		}); err != nil {
			return err
		}
		if result.Evicted > 0 {
			remark(cmd, "warning: the counters were full, so some hot keys may be missing; try a shorter interval")
		}
		if *asJSON {
			return printJSON(cmd, result)
		}
		return printTrial(cmd, result, int(*top))
	}
	return cmd
}

func printTrial(cmd *cobra.Command, result bench.TryResult, top int) error {
	span := time.Duration(result.Seconds * float64(time.Second)).Round(100 * time.Millisecond)
	say(cmd, "%s reads over %v, of which %s match no rule.\n", show.Number(result.Reads), span, show.Percent(result.Unmatched, result.Reads))
	t := table{{"RULE", "THRESHOLD", "READS", "HOT KEYS", "MOST AT ONCE", "FROM MEMORY", "MOST SERVED"}}
	for _, r := range result.Rules {
		var keys []string
		for _, k := range r.HotKeys[:min(top, len(r.HotKeys))] {
			keys = append(keys, fmt.Sprintf("%s (%s)", show.Text(k.Key), show.Number(k.Served)))
		}
		t.add(show.Text(r.Rule), show.Number(r.Threshold), show.Number(r.Reads), show.Number(len(r.HotKeys)),
			show.Number(r.MostHot), show.Percent(r.Served, r.Reads), strings.Join(keys, ", "))
	}
	return t.print(cmd)
}
