package trace

import (
	"bufio"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/hotkey/hotkey/proto"
)

const (
	bufferSize    = 1 << 20 // also the longest line
	linesPerCheck = 4096
	// If fewer than one line in this many can be read, the format was probably not the file's.
	leastShareRead = 10
)

// An entry is what one line says.
type entry struct {
	uses    []Use
	query   string // that was dropped from the key
	keyless string // the name of a Redis command, if it has no key
}

// A parser reads the lines of one file, in order.
type parser interface {
	// parse fills in e, which is empty. It leaves it so for a line that is not about a use, such as a header.
	parse(line string, e *entry) error
	// layout describes what it has found so far.
	layout() Layout
}

// A fatalError is a line's fault that casts doubt on the whole file.
type fatalError struct{ error }

// A fileReader adds one file to a trace.
type fileReader struct {
	trace   *Trace
	options Options
	name    string
	parser  parser
	entry   entry

	line          int
	read, skipped int
	firstFault    error
	exampleKey    string
	unfinished    bool // the last line is to be continued
}

func (t *Trace) add(ctx context.Context, file File, o Options) error {
	source, err := file.Open()
	if err != nil {
		return err
	}
	defer func() { _ = source.Close() }()

	input, err := unpack(source)
	if err != nil {
		return err
	}
	head, err := firstLines(input)
	if err != nil || isUnused(head) {
		return err
	}

	p, err := choose(head, o)
	if err != nil {
		return err
	}
	r := &fileReader{trace: t, options: o, name: file.Name, parser: p}
	if err := r.readLines(ctx, input); err != nil {
		return r.explain(err)
	}
	return r.finish()
}

func (r *fileReader) explain(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, gzip.ErrChecksum) {
		return fmt.Errorf("the trace is cut short or damaged after line %d; copy it again: %w", r.line, err)
	}
	return err
}

func (r *fileReader) readLines(ctx context.Context, input *bufio.Reader) error {
	for done := false; !done; {
		raw, err := input.ReadSlice('\n')
		tooLong := errors.Is(err, bufio.ErrBufferFull)
		for errors.Is(err, bufio.ErrBufferFull) {
			_, err = input.ReadSlice('\n')
		}
		done = errors.Is(err, io.EOF)
		if err != nil && !done {
			return err
		}

		r.line++
		if tooLong {
			r.skip(errors.New("it is longer than 1 MiB"))
		} else if err := r.readLine(strings.TrimSuffix(string(raw), "\n")); err != nil {
			return err
		}

		if r.line%linesPerCheck == 0 {
			if r.options.Progress != nil {
				r.options.Progress(r.trace.Lines + r.line)
			}
			if err := ctx.Err(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *fileReader) readLine(line string) error {
	if strings.TrimSpace(line) == "" {
		return nil
	}
	e := &r.entry
	*e = entry{uses: e.uses[:0]}
	err := r.parser.parse(line, e)
	r.unfinished = errors.Is(err, errUnfinished)
	if r.unfinished {
		return nil
	}
	if err != nil {
		if errors.As(err, new(fatalError)) {
			return fmt.Errorf("line %d: %w", r.line, err)
		}
		r.skip(fmt.Errorf("%w: %.80q", err, line))
		return nil
	}

	if e.keyless != "" {
		r.trace.countKeyless(e.keyless)
	}
	if e.query != "" && checkUse(e.uses[0]) == nil {
		r.trace.Queries.add(e.uses[0].Key, e.query)
	}
	var fault error
	for _, use := range e.uses {
		if err := checkUse(use); err != nil {
			fault = err
		} else if err := r.store(use); err != nil {
			return err
		}
	}

	if fault != nil {
		r.skip(fault)
	} else if len(e.uses) > 0 {
		r.read++
	}
	return nil
}

func checkUse(use Use) error {
	if !use.Time.IsZero() && !time.Unix(0, use.Time.UnixNano()).Equal(use.Time) {
		return fmt.Errorf("the year %d cannot be right", use.Time.Year())
	}
	return proto.CheckKey(use.Key)
}

func (r *fileReader) store(use Use) error {
	t := r.trace
	if r.exampleKey == "" {
		r.exampleKey = strings.Clone(use.Key)
	}
	order := t.sorter.count
	if !use.Time.IsZero() {
		order = use.Time.UnixNano()
		if use.Time.Nanosecond() == 0 {
			t.onTheSecond++
		}
	}
	return t.sorter.add(order, use.Key, use.Kind)
}

func (r *fileReader) skip(why error) {
	why = fmt.Errorf("line %d: %w", r.line, why)
	if r.skipped == 0 {
		r.firstFault = why
	}
	r.skipped++

	if r.options.Warn == nil {
		return
	}
	if r.name != "" {
		r.options.Warn(fmt.Errorf("%s: skipped %w", r.name, why))
	} else {
		r.options.Warn(why)
	}
}

func (r *fileReader) finish() error {
	t := r.trace
	layout := r.parser.layout()
	layout.File = r.name
	layout.ExampleKey = r.exampleKey

	mostlySkipped := r.skipped > r.read*(leastShareRead-1) && (r.options.Format == "" || r.read == 0)
	switch {
	case r.unfinished:
		return fmt.Errorf("line %d: %w", r.line, errUnfinished)
	case mostlySkipped:
		return fmt.Errorf("only %d of %d lines can be read as format %q; the first that cannot is %w\n%s",
			r.read, r.read+r.skipped, layout.Format, r.firstFault, fieldAdvice+", or give --format to go on regardless")
	case r.read == 0:
		return errors.New("the trace has no keys")
	case len(t.Layouts) > 0 && layout.timed != t.Timed():
		return errors.New("some of the files have times and some have none, so they cannot be put in one order")
	}
	t.Layouts = append(t.Layouts, layout)
	t.Lines += r.read + r.skipped
	t.Skipped += r.skipped
	return nil
}
