package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/internal/show"
)

func rulesTryCommand() *cobra.Command {
	cmd := leafCommand("try RULES TRACE [TRACE...]", "Show what rules would do with recorded traffic, without a cluster",
		"hotkey rules try rules.yaml access.log.gz --thresholds 20,100,500 --instances 40",
		"hotkey rules try users.yaml web1.log web2.log --key-field client",
		"hotkey rules try limits.yaml access.log --key-field client --key-prefix ip:",
		"hotkey rules try rules.yaml keys.txt --rate 5000")
	describe(cmd,
		"A trace is an access log, JSON lines, labelled fields, CSV, the output of redis-cli monitor,",
		"or one key a line (give --rate). Its lines may be in any order, and it may be gzipped.")

	var options bench.TryOptions
	flags := cmd.Flags()
	flags.IntSliceVar(&options.Thresholds, "thresholds", nil,
		"compare these `NUMBERS` in place of the rules' own thresholds")
	flags.Float64Var(&options.Rate, "rate", 0, "uses a second, for a trace without times")
	flags.IntVar(&options.Instances, "instances", 1,
		"instances that share the traffic, each loading a hot key's value once")
	flags.BoolVar(&options.CountWrites, "count-writes", false, "let writes make a key hot too, as the proxy does")
	flags.StringVar(&options.KeyPrefix, "key-prefix", "", "put `TEXT` before every key of the trace, such as ip: before an address")
	p := newProgress()
	traceIn := addTraceFlags(cmd, p)
	top := flags.Uint("top", 5, "keys or families to name in each list; JSON has all hot keys, 100 of the busiest, and 50 families")
	asJSON := addJSONFlag(cmd)

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		list, _, err := readRules(cmd, args[0])
		if err != nil {
			return err
		}
		options.Rules = list
		options.Progress = p.set

		result, err := bench.Try(cmd.Context(), traceIn(args[1:]), options)
		p.clear()
		if err != nil {
			return err
		}

		if result.Evicted > 0 {
			printNote(cmd, "warning: the counters were full, so some hot keys may be missing; try a shorter interval")
		}
		warnOfIdleLimits(cmd, result)
		if *asJSON {
			escapeKeys(&result)
			return printJSON(cmd, result)
		}
		return errors.Join(
			printTryResult(cmd, result, int(*top)),
			printLimits(cmd, result, int(*top)),
			printBusiest(cmd, result, int(*top)),
			printFamilies(cmd, result, int(*top)),
		)
	}
	return cmd
}

// warnOfIdleLimits warns if there are limits and none has had a request, as the trace's keys then have another form.
func warnOfIdleLimits(cmd *cobra.Command, result bench.TryResult) {
	isUsed := func(l bench.LimitResult) bool { return l.Requests > 0 }
	if len(result.Limits) > 0 && !slices.ContainsFunc(result.Limits, isUsed) {
		printNote(cmd, "warning: no limit applies to any key of the trace, such as %.60q; "+
			"choose the keys with --key-field and --key-prefix", result.ExampleKey)
	}
}

// printTryResult prints a row for each rule and threshold, which names at most top keys.
func printTryResult(cmd *cobra.Command, result bench.TryResult, top int) error {
	span := time.Duration(result.Seconds * float64(time.Second)).Round(100 * time.Millisecond)
	printLine(cmd, "%s reads over %v, of which %s match no rule.",
		show.Number(result.Reads), span, show.Percent(result.Unmatched, result.Reads))
	if result.Writes+result.Others > 0 {
		printLine(cmd, "%s writes and %s other requests, which are never served from memory.",
			show.Number(result.Writes), show.Number(result.Others))
	}
	printLine(cmd, "")

	t := table{{"RULE", "THRESHOLD", "READS", "HOT KEYS", "MOST AT ONCE", "FROM MEMORY", "MOST SERVED"}}
	for _, r := range result.Rules {
		var mostServed []string
		for _, k := range r.HotKeys[:min(top, len(r.HotKeys))] {
			mostServed = append(mostServed, fmt.Sprintf("%s (%s)", show.Text(k.Key), show.Number(k.Served)))
		}
		threshold := show.Number(r.Threshold)
		if r.Never {
			threshold = "never"
		}
		t.add(
			show.Text(r.Rule),
			threshold,
			show.Number(r.Reads),
			show.Number(len(r.HotKeys)),
			show.Number(r.MostHot),
			show.Percent(r.Served, r.Reads),
			strings.Join(mostServed, ", "),
		)
	}
	return t.print(cmd)
}

// printLimits prints a row for each limit, which names at most top keys.
func printLimits(cmd *cobra.Command, result bench.TryResult, top int) error {
	if len(result.Limits) == 0 {
		return nil
	}

	t := table{{"RULE", "LIMIT", "BURST", "REQUESTS", "REFUSED", "KEYS REFUSED", "MOST REFUSED"}}
	for _, l := range result.Limits {
		var mostRefused []string
		for _, k := range l.MostRefused[:min(top, len(l.MostRefused))] {
			mostRefused = append(mostRefused, fmt.Sprintf("%s (%s)", show.Text(k.Key), show.Number(k.Refused)))
		}
		limit := l.Limit
		if l.Shadow {
			limit += " (shadow)"
		}
		keys := show.Number(l.KeysRefused)
		if l.Incomplete {
			keys = "at least " + keys
		}
		t.add(
			show.Text(l.Rule),
			limit,
			show.Number(l.Burst),
			show.Number(l.Requests),
			show.Number(l.Refused),
			keys,
			strings.Join(mostRefused, ", "),
		)
	}
	printLine(cmd, "")
	return t.print(cmd)
}

// printBusiest lists the top keys by all their uses, and then any more that are among the top by writes.
func printBusiest(cmd *cobra.Command, result bench.TryResult, top int) error {
	keys := slices.Clone(result.Busiest[:min(top, len(result.Busiest))])
	for _, k := range result.MostWritten[:min(top, len(result.MostWritten))] {
		if !slices.Contains(keys, k) {
			keys = append(keys, k)
		}
	}
	if len(keys) == 0 {
		return nil
	}

	printLine(cmd, "")
	t := table{{"BUSIEST KEYS", "PEAK/S", "READS", "WRITES", "RULE"}}
	for _, k := range keys {
		t.add(show.Text(k.Key), show.Number(k.Peak), show.Number(k.Reads), show.Number(k.Writes), ruleCell(k.Rule))
	}
	return t.print(cmd)
}

// printFamilies lists the top families, any more with a twentieth of the uses, and a row for the rest.
func printFamilies(cmd *cobra.Command, result bench.TryResult, top int) error {
	if top == 0 || len(result.Families) == 0 {
		return nil
	}

	total := result.Reads + result.Writes
	t := table{{"FAMILIES", "SHARE", "READS", "WRITES", "RULES"}}
	addRow := func(name string, f bench.Family) {
		t.add(name, show.Percent(f.Reads+f.Writes, total), show.Number(f.Reads), show.Number(f.Writes), rulesCell(f.Rules))
	}

	rest := bench.Family{Reads: result.Reads, Writes: result.Writes}
	for i, f := range result.Families {
		isLarge := 20*(f.Reads+f.Writes) >= total
		if i >= top && !isLarge {
			break
		}
		addRow(show.Text(f.Name), f)
		rest.Reads -= f.Reads
		rest.Writes -= f.Writes
	}
	if rest.Reads+rest.Writes > 0 {
		addRow("(the rest)", rest)
	}

	printLine(cmd, "")
	return t.print(cmd)
}

func ruleCell(name string) string {
	if name == "" {
		return "(none)"
	}
	return show.Text(name)
}

// rulesCell names the first few rules.
func rulesCell(names []string) string {
	const most = 3
	var cells []string
	for _, name := range names[:min(len(names), most)] {
		cells = append(cells, ruleCell(name))
	}
	if len(names) > most {
		cells = append(cells, "…")
	}
	return strings.Join(cells, ", ")
}

func escapeKeys(result *bench.TryResult) {
	result.ExampleKey = jsonKey(result.ExampleKey)
	for _, r := range result.Rules {
		for i := range r.HotKeys {
			r.HotKeys[i].Key = jsonKey(r.HotKeys[i].Key)
		}
	}
	for _, l := range result.Limits {
		for i := range l.MostRefused {
			l.MostRefused[i].Key = jsonKey(l.MostRefused[i].Key)
		}
	}
	for _, list := range [][]bench.BusyKey{result.Busiest, result.MostWritten} {
		for i := range list {
			list[i].Key = jsonKey(list[i].Key)
		}
	}
}
