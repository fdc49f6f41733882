// Package trace streams recorded traffic: keys, with times if the format has them.
package trace

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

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

// decode returns the input as UTF-8 without a byte-order mark, and with Unix line ends.
func decode(input *bufio.Reader) (*bufio.Reader, error) {
	head, _ := input.Peek(4)
	starts := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	zero := func(i int) bool { return len(head) > i && head[i] == 0 }
	var source io.Reader = input
	switch {
	case starts("PK\x03\x04") || starts("\xfd7zX") || starts("\x28\xb5\x2f\xfd") || starts("\xd0\xcf\x11\xe0"):
		return nil, errors.New("the trace is an archive or a spreadsheet; unpack it or save it as CSV (only gzip is read as it is)")
	case zero(0) && zero(1) || zero(2) && zero(3):
		return nil, errors.New("the trace is UTF-32 or not text; save it as UTF-8")
	case starts("\xff\xfe") || zero(1):
		source = transform.NewReader(input, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder())
	case starts("\xfe\xff") || zero(0):
		source = transform.NewReader(input, unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder())
	case starts("\xef\xbb\xbf"):
		_, _ = input.Discard(3)
	}
	return bufio.NewReaderSize(transform.NewReader(source, new(lineEnds)), bufferSize), nil
}

// lineEnds turns CRLF and a lone CR into LF.
type lineEnds struct{ afterCR bool }

func (l *lineEnds) Reset() { l.afterCR = false }

func (l *lineEnds) Transform(dst, src []byte, _ bool) (written, read int, err error) {
	for ; read < len(src); read++ {
		if written == len(dst) {
			return written, read, transform.ErrShortDst
		}
		c := src[read]
		if c == '\r' {
			dst[written], written = '\n', written+1
		} else if c != '\n' || !l.afterCR {
			dst[written], written = c, written+1
		}
		l.afterCR = c == '\r'
	}
	return written, read, nil
}

// head returns the first lines without consuming them.
func (r *Reader) head() []string {
	head, _ := r.input.Peek(32 << 10)
	lines := strings.Split(string(head), "\n")
	return lines[:min(len(lines), 30)]
}

func detect(head []string) Format {
	reads := func(parse func(string) ([]Use, error)) bool {
		return slices.ContainsFunc(head, func(line string) bool { uses, _ := parse(line); return len(uses) > 0 })
	}
	if _, isCSV := findLayout(head); reads(parseMonitor) {
		return Redis
	} else if reads(parseAccess) {
		return Access
	} else if isCSV {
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
		if done = errors.Is(err, io.EOF); err != nil && !done {
			return err
		}
		r.line++
		var uses []Use
		if line := strings.TrimSpace(string(raw)); tooLong {
			r.skip(errors.New("it is longer than 1 MiB"))
		} else if line != "" {
			if uses, err = parse(line); err != nil {
				r.skip(fmt.Errorf("%w: %.80q", err, line))
			}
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
	if r.Skipped++; r.Skipped == 1 {
		r.firstFault = why
	}
	r.Warn(why)
}

func (r *Reader) emit(use Use, visit func(Use) error) error {
	if err := proto.CheckKey(use.Key); err != nil {
		r.skip(err)
		return nil
	}
	if back := r.latest.Sub(use.Time); back > maxDisorder {
		return fmt.Errorf("line %d: its time is %v before an earlier line's; sort the trace by time, oldest first", r.line, back)
	} else if back > 0 {
		use.Time = r.latest
	}
	r.latest = use.Time
	r.uses++
	return visit(use)
}
