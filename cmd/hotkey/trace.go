package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
)

// maxTraceWarnings is how many unreadable lines of a trace are named. The rest are only counted.
const maxTraceWarnings = 20

// addTraceFlags adds the flags that say how to read a trace. The function that
// it returns gives the trace in some files, once the flags are parsed.
func addTraceFlags(cmd *cobra.Command, p *progress) func(files []string) bench.Trace {
	var trace bench.Trace
	flags := cmd.Flags()
	flags.StringVar(&trace.Format, "format", "",
		"access, json, labelled, w3c, csv, twitter, redis or keys (default: detected)")
	flags.StringVar(&trace.KeyField, "key-field", "",
		"`NAME` or number of the key's field or column; client stands for the client's address")
	flags.StringVar(&trace.TimeField, "time-field", "", "`NAME` or number of the time's field or column")
	parseUnit := func(text string) (err error) {
		trace.TimeUnit, err = time.ParseDuration("1" + strings.TrimPrefix(text, "1"))
		if err != nil {
			return errors.New("write s, ms, us or ns")
		}
		return nil
	}
	flags.Var(&customValue{parse: parseUnit}, "time-unit", "`UNIT` of times that are numbers: s, ms, us or ns")
	flags.StringVar(&trace.MethodField, "method-field", "",
		"`NAME` or number of the field that tells reads from writes; none takes all for reads")
	flags.BoolVar(&trace.KeepQuery, "keep-query", false, "keep the query in a request's key")

	trace.Note = func(note string) {
		p.clear()
		printNote(cmd, "%s", note)
	}
	skipped := 0
	trace.Warn = func(err error) {
		skipped++
		if skipped <= maxTraceWarnings {
			trace.Note(fmt.Sprint("warning: ", err))
		}
	}

	return func(files []string) bench.Trace {
		trace.Source = cmd.InOrStdin()
		trace.Files = files
		return trace
	}
}
