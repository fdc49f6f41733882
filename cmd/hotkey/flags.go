package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/show"
)

// A customValue is the value of a flag that we parse ourselves.
type customValue struct {
	text  string // what the help shows as the default
	parse func(string) error
}

func (v *customValue) String() string { return v.text }
func (v *customValue) Type() string   { return "string" }

func (v *customValue) Set(text string) error {
	v.text = text
	return v.parse(text)
}

// addLogFlags returns a function that makes the logger, once the flags are parsed.
func addLogFlags(cmd *cobra.Command, level slog.Level) func() *slog.Logger {
	value := &customValue{
		text:  strings.ToLower(level.String()),
		parse: func(text string) error { return level.UnmarshalText([]byte(text)) },
	}
	cmd.Flags().Var(value, "log-level", "the least `LEVEL` to log: debug, info, warn or error")
	cmd.Flags().Bool("log-json", false, "log in JSON")

	return func() *slog.Logger {
		log := slog.New(newLogHandler(cmd, cmd.ErrOrStderr(), level))
		slog.SetDefault(log) // for the libraries that use package log or slog
		return log
	}
}

// newLogHandler writes in the format that cmd's --log-json asks for.
func newLogHandler(cmd *cobra.Command, output io.Writer, level slog.Level) slog.Handler {
	options := &slog.HandlerOptions{Level: level}
	if asJSON, _ := cmd.Flags().GetBool("log-json"); asJSON {
		return slog.NewJSONHandler(output, options)
	}
	return slog.NewTextHandler(output, options)
}

// addSizeFlag adds a flag for a number of bytes, whose default is *size.
func addSizeFlag(cmd *cobra.Command, size *int64, name, help string) {
	parse := func(text string) error {
		n, err := humanize.ParseBytes(text)
		if err != nil || n == 0 || n > math.MaxInt64 {
			return errors.New("write a size such as 256MiB or 2GiB")
		}
		*size = int64(n)
		return nil
	}

	// The help shows the default as one would type it: 1GiB, not 1.0 GiB.
	asTyped := strings.NewReplacer(".0", "", " ", "").Replace(show.Bytes(*size))
	cmd.Flags().Var(&customValue{text: asTyped, parse: parse}, name, help)
}

// addTimeFlag adds a flag for a length of time, whose default is *duration.
func addTimeFlag(cmd *cobra.Command, duration *time.Duration, name, help string) {
	parse := func(text string) error {
		d, err := parseDuration(text)
		if err != nil || d < 0 {
			return errors.New("write a time such as 500ms, 10s, 5m or 7d")
		}
		*duration = d
		return nil
	}
	cmd.Flags().Var(&customValue{text: duration.String(), parse: parse}, name, help)
}

// parseDuration adds whole days to Go's units, and takes a bare number as seconds, as rules do.
func parseDuration(text string) (time.Duration, error) {
	if number, inDays := strings.CutSuffix(text, "d"); inDays {
		if days, err := strconv.ParseUint(number, 10, 16); err == nil {
			return time.ParseDuration(fmt.Sprintf("%dh", days*24))
		}
	}
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		return time.ParseDuration(text + "s")
	}
	return time.ParseDuration(text)
}

// privateByDefault is for the help of --allow.
const privateByDefault = "loopback and private ranges"

// addAllowFlag adds --allow. ports and byDefault tell the help which listeners it guards, and how if it is not given.
func addAllowFlag(cmd *cobra.Command, allow *[]netip.Prefix, ports, byDefault string) {
	parse := func(text string) error {
		for part := range strings.SplitSeq(text, ",") {
			part = strings.TrimSpace(part)
			network, err := parseNetwork(part)
			if err != nil {
				return fmt.Errorf("%q is not a network; write one such as 10.0.0.0/8", part)
			}
			*allow = append(*allow, network)
		}
		return nil
	}
	help := "the `CIDRS` that may connect to " + ports + " (default: " + byDefault + ")"
	cmd.Flags().Var(&customValue{parse: parse}, "allow", help)
}

// parseNetwork reads a CIDR, or a single address.
func parseNetwork(text string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(text); err == nil {
		return ip.Prefix(ip.BitLen())
	}
	return netip.ParsePrefix(text)
}
