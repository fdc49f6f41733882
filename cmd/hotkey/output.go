package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"text/tabwriter"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/proto"
)

// printLine prints a line of the command's result on standard output.
func printLine(cmd *cobra.Command, format string, args ...any) {
	_, _ = fmt.Fprintf(cmd.OutOrStdout(), format+"\n", args...)
}

// printNote prints a line on standard error, so that it stays out of a piped result.
func printNote(cmd *cobra.Command, format string, args ...any) {
	_, _ = fmt.Fprintln(cmd.ErrOrStderr(), show.Lines(fmt.Sprintf(format, args...)))
}

func addJSONFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON")
}

func printJSON(cmd *cobra.Command, value any) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

// jsonKey returns a key that is not UTF-8 in its wire form, as JSON would give all such bytes the same sign.
// A key that looks like a wire form is escaped too, so that no two keys print alike.
func jsonKey(key string) string {
	if utf8.ValidString(key) && proto.UnescapeKey(key) == key {
		return key
	}
	return proto.EscapeKey(key)
}

// A table is rows of cells, which are printed in aligned columns.
type table [][]string

func (t *table) add(cells ...string) {
	*t = append(*t, cells)
}

func (t *table) print(cmd *cobra.Command) error {
	w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	for _, row := range *t {
		_, _ = fmt.Fprintln(w, strings.Join(row, "\t")) // Flush returns the error.
	}
	return w.Flush()
}
