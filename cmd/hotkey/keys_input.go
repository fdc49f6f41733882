package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/cmd/hotkey/internal/keyfile"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// maxNamedKeys is how many faulty keys are named. The rest are only counted.
const maxNamedKeys = 20

// A givenKey is a key from the command line or from a file.
type givenKey struct {
	Text  string
	place string // such as "sale.txt, line 7"; empty for an argument
	fault error
}

// locate adds the key's place to err.
func (k givenKey) locate(err error) error {
	if k.place == "" {
		return err
	}
	return fmt.Errorf("%s: %w", k.place, err)
}

func (k givenKey) String() string {
	if k.place == "" {
		return show.Text(k.Text)
	}
	return show.Text(k.Text) + " (" + k.place + ")"
}

// keyFlags say where a command's keys are, besides its arguments.
type keyFlags struct {
	cmd    *cobra.Command
	files  []string
	format keyfile.Format
}

func addKeyFlags(cmd *cobra.Command) *keyFlags {
	f := &keyFlags{cmd: cmd}
	flags := cmd.Flags()
	flags.StringArrayVar(&f.files, "file", nil, "`FILE` with one key a line, or - for standard input")
	flags.StringVar(&f.format.Column, "column", "", "the file is CSV, with the keys under this `HEADING` or number")
	flags.BoolVar(&f.format.Raw, "raw", false, "take each line of the file for a key, exactly as it is")
	return f
}

// newJob reads and checks the keys of a command whose arguments are APP and any keys.
func (f *keyFlags) newJob(r *registry.Registry, args []string, checks keyChecks) (*keyJob, error) {
	keys, err := f.read(args[1:])
	if err != nil {
		return nil, err
	}
	job := &keyJob{cmd: f.cmd, registry: r, app: args[0], keys: keys}
	return job, checks.apply(job)
}

// withKeys makes cmd, whose arguments are APP and any keys, run body once all its keys have passed the checks.
func withKeys(cmd *cobra.Command, checks keyChecks, body func(*keyJob) error) *cobra.Command {
	f := addKeyFlags(cmd)
	withRegistry(cmd, func(r *registry.Registry, args []string) error {
		job, err := f.newJob(r, args, checks)
		if err != nil {
			return err
		}
		return body(job)
	})

	// Mistakes in usage should show before etcd is waited for.
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		if err := f.checkUsage(args[1:]); err != nil {
			return usageError{err}
		}
		return nil
	}
	return cmd
}

func (f *keyFlags) checkUsage(args []string) error {
	switch {
	case len(args) == 0 && len(f.files) == 0:
		return fmt.Errorf("there is no key; write %s APP KEY, or give --file", f.cmd.CommandPath())
	case f.format.Column != "" && len(f.files) == 0:
		return errors.New("--column says how to read a file; give --file too")
	case f.format.Column != "" && f.format.Raw:
		return errors.New("--raw takes whole lines, so leave out either it or --column")
	}

	for i, key := range args {
		err := proto.CheckKey(key)
		if err != nil && len(args) > 1 {
			return fmt.Errorf("key %d: %w", i+1, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// read returns the keys of the arguments and then of the files, each once.
func (f *keyFlags) read(args []string) ([]givenKey, error) {
	var keys []givenKey
	for _, arg := range args {
		keys = append(keys, givenKey{Text: arg})
	}
	if len(args) == 1 && namesInput(args[0]) {
		printNote(f.cmd, "warning: %q is taken as a key; to read keys from it, put --file before it", args[0])
	}

	for _, name := range f.files {
		inFile, err := f.readFile(name)
		if err != nil {
			return nil, err
		}
		keys = append(keys, inFile...)
	}

	distinct := withoutDuplicates(keys)
	if repeats := len(keys) - len(distinct); repeats > 0 {
		printNote(f.cmd, "Skipped %s.", show.Count(repeats, "duplicate"))
	}
	return distinct, nil
}

func namesInput(arg string) bool {
	info, err := os.Stat(arg)
	return arg == "-" || (err == nil && info.Mode().IsRegular())
}

func (f *keyFlags) readFile(name string) ([]givenKey, error) {
	file, err := openInput(f.cmd, name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	if name == "-" {
		name = "standard input"
	}

	lines, err := unlessInterrupted(f.cmd.Context(), func() ([]keyfile.Line, error) {
		return keyfile.Read(file, f.format)
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}

	var keys []givenKey
	for _, line := range lines {
		key := givenKey{Text: line.Key, place: fmt.Sprintf("%s, line %d", name, line.Number), fault: line.Fault}
		if line.Heading {
			printNote(f.cmd, "Skipped the heading %s.", key)
		} else {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return nil, fmt.Errorf("%s has no keys; write one key a line", name)
	}
	return keys, nil
}

func withoutDuplicates(keys []givenKey) (distinct []givenKey) {
	seen := make(map[string]bool, len(keys))
	for _, key := range keys {
		if key.fault != nil {
			distinct = append(distinct, key)
		} else if !seen[key.Text] {
			distinct = append(distinct, key)
			seen[key.Text] = true
		}
	}
	return distinct
}

// warnIfPattern warns that key is taken literally, if it looks like a pattern. fix says what to do for a pattern.
func warnIfPattern(cmd *cobra.Command, key, fix string) {
	if rules.LooksLikePattern(key) {
		printNote(cmd, "warning: %.60q looks like a pattern, but is taken as one literal key; %s", key, fix)
	}
}

// listSome puts each of the first maxNamedKeys items on a line, and counts the rest.
func listSome[T any](items []T) string {
	var lines []string
	for _, item := range items[:min(len(items), maxNamedKeys)] {
		lines = append(lines, fmt.Sprint("  ", item))
	}
	if more := len(items) - maxNamedKeys; more > 0 {
		lines = append(lines, "  and "+show.Number(more)+" more")
	}
	return strings.Join(lines, "\n")
}
