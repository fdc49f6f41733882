package trace

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A spreadsheet saves a date as days since 1900. Those of our time would pass for seconds.
const firstDayNumber, lastDayNumber = 36_000, 60_000

// A field is one named part of a line. The names of nested fields are joined with dots.
type field struct{ name, value string }

// A record is a line's fields, in order.
type record []field

// get finds a field by its name, or by its number from 1.
func (r record) get(name string) (value string, found bool) {
	for _, f := range r {
		if f.name == name {
			return f.value, true
		}
	}
	if n, err := strconv.Atoi(name); err == nil && n >= 1 && n <= len(r) {
		return r[n-1].value, true
	}
	return "", false
}

// A splitter appends a line's fields. It appends none for a line that is not about a use.
type splitter func(line string, r record) (record, error)

// A fieldParser reads any format whose lines are split into fields.
type fieldParser struct {
	format  Format
	split   splitter
	mapping mapping
	methods methods
	options Options
	record  record
}

// newFieldParser is newParser for such a format. A splitter may remember a header, so each pass gets a new one.
func newFieldParser(format Format, newSplitter func() splitter, head []string, o Options) (parser, []string) {
	var sample []record
	split := newSplitter()
	for _, line := range head {
		if r, _ := split(line, nil); len(r) > 0 {
			sample = append(sample, r)
		}
	}

	names := fieldNames(sample)
	methods := newMethods()
	m, found := findMapping(format, sample, methods, o)
	if !found {
		return nil, names
	}
	return &fieldParser{format: format, split: newSplitter(), mapping: m, methods: methods, options: o}, names
}

// fieldNames returns each name once, up to a limit.
func fieldNames(sample []record) (names []string) {
	const most = 500
	for _, r := range sample {
		for _, f := range r {
			if len(names) < most && !slices.Contains(names, f.name) {
				names = append(names, f.name)
			}
		}
	}
	return names
}

func (p *fieldParser) layout() Layout {
	m := p.mapping
	return Layout{
		Format:      p.format,
		KeyField:    m.key,
		TimeField:   m.time,
		MethodField: m.method,
		timed:       m.time != "",
		bySender:    m.bySender,
		inSeconds:   m.nearZero && p.options.TimeUnit == 0,
	}
}

func (p *fieldParser) parse(line string, e *entry) (err error) {
	p.record, err = p.split(line, p.record[:0])
	if err != nil || len(p.record) == 0 {
		return err
	}

	var use Use
	var query string
	if use.Key, query, err = p.readKey(); err != nil {
		return err
	}
	if use.Time, err = p.readTime(); err != nil {
		return err
	}
	if use.Kind, err = p.readKind(); err != nil {
		return err
	}

	if query != "" && p.options.KeepQuery {
		use.Key += "?" + query
	} else {
		e.query = query
	}
	e.uses = append(e.uses, use)
	return nil
}

func (p *fieldParser) readKey() (key, query string, err error) {
	m := p.mapping
	key, _ = p.record.get(m.key)
	if key == "" || (key == "-" && !m.verbatim) {
		return "", "", fmt.Errorf("it has no %s", describeField(m.key))
	}
	if p.format == CSV && strings.Contains(key, "\n") {
		return "", "", fatalError{fmt.Errorf("key %.40q runs over several lines; close its quotes", key)}
	}

	_, target, isRequest := cutRequest(key)
	switch {
	case m.address:
		return cmp.Or(addressIn(key), key), "", nil
	case m.verbatim:
		return key, "", nil
	case isRequest:
		key = pathOf(target)
	case m.request && isTarget(key):
		key = pathOf(key)
	case m.request:
		return "", "", errors.New("the request has no path")
	case !isTarget(key):
		return key, "", nil
	}

	key, query, _ = strings.Cut(key, "?")
	if apart, _ := p.record.get(m.query); query == "" && apart != "-" {
		query = strings.TrimPrefix(apart, "?")
	}
	return key, query, nil
}

func describeField(name string) string {
	if name == "request" {
		return name
	}
	return "field " + strconv.Quote(name)
}

func (p *fieldParser) readTime() (time.Time, error) {
	m := p.mapping
	if m.time == "" {
		return time.Time{}, nil
	}
	text, found := p.record.get(m.time)
	if !found {
		return time.Time{}, errors.New("it has no time")
	}
	if m.date != "" {
		date, _ := p.record.get(m.date)
		text = date + " " + text
	}

	if p.options.TimeUnit != 0 {
		return parseInUnit(text, p.options.TimeUnit)
	}
	if !m.yearless && isYearless(text) {
		return time.Time{}, errors.New("its time has no year, as the others have")
	}

	at, err := parseTime(text)
	mayBeDays := p.format == CSV && !m.nearZero && at.Unix() > firstDayNumber && at.Unix() < lastDayNumber
	if err == nil && mayBeDays {
		return at, fatalError{fmt.Errorf("time %q may be a spreadsheet's day number; "+
			"write Unix time or 2026-12-21 03:18:19, or start at 0", text)}
	}
	return at, err
}

func (p *fieldParser) readKind() (Kind, error) {
	if p.mapping.method == "" {
		return Read, nil
	}
	method, _ := p.record.get(p.mapping.method)
	kind, known := p.methods.kindIn(method)
	if !known {
		return kind, fmt.Errorf("cannot tell whether %.40q reads or writes (--method-field none takes all for reads)", method)
	}
	return kind, nil
}
