// Package trace streams recorded traffic: keys, with times if the format has them.
package trace

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// A Format is a kind of trace. The zero value means that it is to be detected.
type Format string

// The formats.
const (
	Keys   Format = "keys"   // one key a line, without times
	CSV    Format = "csv"    // time and key
	Access Format = "access" // nginx's and Apache's common and combined logs
	Redis  Format = "redis"  // the output of redis-cli monitor
)

// A Use is one read or write of a key.
type Use struct {
	Time  time.Time
	Key   string
	Write bool
}

// A Reader reads one trace.
type Reader struct {
	Format Format
	// Skipped counts the lines that could not be read, and Warn is told of each.
	Skipped int
	Warn    func(error)

	input      *bufio.Reader
	line       int
	latest     time.Time
	uses       int
	firstFault error
}

const (
	bufferSize = 1 << 20 // also the longest line
	// Logs are written as requests end, so their times may go back a little.
	maxDisorder = 5 * time.Minute
)

// NewReader unpacks and decodes source as needed, and detects the format if none is given.
func NewReader(source io.Reader, format Format) (*Reader, error) {
	input := bufio.NewReaderSize(source, bufferSize)
	if magic, _ := input.Peek(2); string(magic) == "\x1f\x8b" {
		unpacked, err := gzip.NewReader(input)
		if err != nil {
			return nil, fmt.Errorf("unpack the trace: %w", err)
		}
		input = bufio.NewReaderSize(unpacked, bufferSize)
	}
	input, err := decode(input)
	if err != nil {
		return nil, err
	}
	if _, err := input.Peek(1); errors.Is(err, io.EOF) {
		return nil, errors.New("the trace is empty")
	} else if err != nil {
		return nil, fmt.Errorf("read the trace: %w", err)
	}
	r := &Reader{Format: format, input: input, Warn: func(error) {}}
	switch format {
	case "":
		r.Format = detect(r.head())
	case Keys, CSV, Access, Redis:
	default:
		return nil, fmt.Errorf("unknown trace format %q; use keys, csv, access or redis", format)
	}
	return r, nil
}

// head returns the first lines without consuming them.
func (r *Reader) head() []string {
	head, _ := r.input.Peek(32 << 10)
	lines := strings.Split(string(head), "\n")
	return lines[:min(len(lines), 30)]
}

func detect(head []string) Format {
	reads := func(parse func(string) ([]Use, error)) bool {
		return slices.ContainsFunc(head, func(line string) bool {
			uses, _ := parse(line)
			return len(uses) > 0
		})
	}

	if reads(parseMonitor) {
		return Redis
	}
	if reads(parseAccess) {
		return Access
	}
	if _, isCSV := findLayout(head); isCSV {
		return CSV
	}
	return Keys
}

// Each calls visit for every use, in order and with times that never go back,
// and stops at its first error. A trace without any use is an error.
func (r *Reader) Each(visit func(Use) error) (err error) {
	switch r.Format {
	case CSV:
		err = r.eachRow(visit)
	case Access:
		err = r.eachLine(parseAccess, visit)
	case Redis:
		err = r.eachLine(parseMonitor, visit)
	default:
		err = r.eachLine(func(line string) ([]Use, error) { return []Use{{Key: line}}, nil }, visit)
	}
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, gzip.ErrChecksum):
		return fmt.Errorf("the trace is cut short or damaged after line %d; copy it again: %w", r.line, err)
	case err == nil && r.uses == 0 && r.Skipped > 0:
		return fmt.Errorf("no line can be read as format %q, the first being %w", r.Format, r.firstFault)
	case err == nil && r.uses == 0:
		return errors.New("the trace has no keys")
	}
	return err
}

func (r *Reader) eachLine(parse func(string) ([]Use, error), visit func(Use) error) error {
	for done := false; !done; {
		raw, err := r.input.ReadSlice('\n')
		tooLong := errors.Is(err, bufio.ErrBufferFull)
		for errors.Is(err, bufio.ErrBufferFull) {
			raw = nil
			_, err = r.input.ReadSlice('\n')
		}
		done = errors.Is(err, io.EOF)
		if err != nil && !done {
			return err
		}

		r.line++
		if tooLong {
			r.skip(errors.New("it is longer than 1 MiB"))
			continue
		}
		line := strings.TrimSpace(string(raw))
		if line == "" {
			continue
		}

		uses, err := parse(line)
		if err != nil {
			r.skip(fmt.Errorf("%w: %.80q", err, line))
			continue
		}
		for _, use := range uses {
			if err := r.emit(use, visit); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *Reader) skip(why error) {
	why = fmt.Errorf("line %d: %w", r.line, why)
	if r.Skipped == 0 {
		r.firstFault = why
	}
	r.Skipped++
	r.Warn(why)
}

func (r *Reader) emit(use Use, visit func(Use) error) error {
	if err := proto.CheckKey(use.Key); err != nil {
		r.skip(err)
		return nil
	}

	back := r.latest.Sub(use.Time)
	if back > maxDisorder {
		return fmt.Errorf("line %d: its time is %v before an earlier line's; sort the trace by time, oldest first",
			r.line, back)
	}
	if back > 0 {
		use.Time = r.latest
	}
	r.latest = use.Time
	r.uses++
	return visit(use)
}
