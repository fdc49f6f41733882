package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/bench"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

const (
	// maxRulesFile is far more than the size of any file whose rules would fit in etcd.
	maxRulesFile = 8 << 20
	// maxTraceWarnings is how many unreadable lines of a trace are named. The rest are only counted.
	maxTraceWarnings = 100
)

// openInput opens a file, or standard input for "-".
func openInput(cmd *cobra.Command, name string) (io.ReadCloser, error) {
	if name == "-" {
		return io.NopCloser(cmd.InOrStdin()), nil
	}
	return os.Open(name)
}

// readRules reads a rules file, and prints the warnings about it.
func readRules(cmd *cobra.Command, name string) ([]rules.Rule, error) {
	file, err := openInput(cmd, name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()

	data, err := io.ReadAll(io.LimitReader(file, maxRulesFile))
	if err != nil {
		return nil, err
	}
	if len(data) == maxRulesFile {
		return nil, fmt.Errorf("%s is too large to be a rules file", name)
	}

	list, err := rules.Parse(data)
	if err != nil {
		// The error has a line for each fault, and each line gets the file's name.
		prefix := name + ": "
		return nil, errors.New(prefix + strings.ReplaceAll(err.Error(), "\n", "\n"+prefix))
	}
	for _, warning := range rules.Check(list) {
		printNote(cmd, "warning: %s", warning)
	}
	return list, nil
}

// withTrace opens a trace for body, and warns of the lines that cannot be read.
func withTrace(cmd *cobra.Command, name, format string, p *progress, body func(bench.Trace) error) error {
	file, err := openInput(cmd, name)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()

	skipped := 0
	warn := func(err error) {
		skipped++
		if skipped <= maxTraceWarnings {
			p.clear()
			printNote(cmd, "warning: %s: skipped %v", name, err)
		}
	}
	err = body(bench.Trace{Source: file, Format: format, Warn: warn})

	p.clear()
	if skipped > maxTraceWarnings {
		printNote(cmd, "warning: %s: skipped %s more lines", name, show.Number(skipped-maxTraceWarnings))
	}
	return err
}
