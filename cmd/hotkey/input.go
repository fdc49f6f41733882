package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/rules"
)

// maxRulesFile is far more than the size of any file whose rules would fit in etcd.
const maxRulesFile = 8 << 20

// openInput opens a file, or standard input for "-".
func openInput(cmd *cobra.Command, name string) (io.ReadCloser, error) {
	if name == "-" {
		return io.NopCloser(cmd.InOrStdin()), nil
	}
	return os.Open(name)
}

// readRules reads a rules file, and prints and counts the warnings about it.
func readRules(cmd *cobra.Command, name string) (list []rules.Rule, warned int, err error) {
	file, err := openInput(cmd, name)
	if err != nil {
		return nil, 0, err
	}
	defer func() { _ = file.Close() }()

	data, err := io.ReadAll(io.LimitReader(file, maxRulesFile))
	if err != nil {
		return nil, 0, err
	}
	if len(data) == maxRulesFile {
		return nil, 0, fmt.Errorf("%s is too large to be a rules file", name)
	}

	list, err = rules.Parse(data)
	if err != nil {
		// The error has a line for each fault, and each line gets the file's name.
		prefix := name + ": "
		return nil, 0, errors.New(prefix + strings.ReplaceAll(err.Error(), "\n", "\n"+prefix))
	}
	warnings := rules.Check(list)
	for _, warning := range warnings {
		printNote(cmd, "warning: %s", warning)
	}
	return list, len(warnings), nil
}
