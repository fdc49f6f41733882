package trace

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"
)

// A layout says where a CSV's rows begin, and what is where in them.
type layout struct {
	separator rune
	before    int // lines before the first row: titles and the header
	header    []string
	time, key int
	columns   int
}

func newCSVReader(source io.Reader, separator rune) *csv.Reader {
	rows := csv.NewReader(source)
	rows.Comma = separator
	rows.FieldsPerRecord = -1 // any number
	rows.LazyQuotes = true
	rows.TrimLeadingSpace = separator != '\t'
	return rows
}

// column returns where the header has the first of these names that it has at all, or -1.
func column(header []string, names ...string) int {
	for _, name := range names {
		hasName := func(cell string) bool { return strings.EqualFold(strings.TrimSpace(cell), name) }
		if i := slices.IndexFunc(header, hasName); i >= 0 {
			return i
		}
	}
	return -1
}

// findLayout looks for a header that names both columns, and failing that for a row of a time and a key.
func findLayout(head []string) (found layout, ok bool) {
	for i, line := range head {
		for _, separator := range "\t;,|" {
			row, _ := newCSVReader(strings.NewReader(line), separator).Read()
			l := layout{
				separator: separator,
				before:    i + 1,
				header:    row,
				time:      column(row, "time", "timestamp", "ts", "datetime", "date"),
				key:       column(row, "key", "path", "url"),
				columns:   len(row),
			}
			if l.time >= 0 && l.key >= 0 {
				return l, true
			}

			if len(row) == 2 && !ok {
				if _, err := parseTime(row[0]); err == nil {
					found = layout{separator: separator, before: i, time: 0, key: 1, columns: 2}
					ok = true
				}
			}
		}
	}

	// If more than a header comes first, those lines are read too, so that each gets a warning.
	if ok && found.before > 1 {
		found.before = 0
	}
	return found, ok
}

func (r *Reader) eachRow(visit func(Use) error) error {
	l, ok := findLayout(r.head())
	if !ok {
		return errors.New(`cannot tell the trace's columns; give it a header that names "time" and "key"`)
	}
	for range l.before {
		_, _ = r.input.ReadString('\n') // head has seen these
	}
	rows := newCSVReader(r.input, l.separator)
	for {
		row, err := rows.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		line, _ := rows.FieldPos(0)
		r.line = l.before + line
		if strings.TrimSpace(strings.Join(row, "")) == "" || slices.Equal(row, l.header) {
			continue
		}
		if !utf8.ValidString(strings.Join(row, "")) {
			return fmt.Errorf("line %d: the encoding is not UTF-8 or UTF-16 (perhaps GBK or Windows-1252); "+
				"save the file as UTF-8", r.line)
		}
		use, err := l.read(row)
		if err != nil {
			r.skip(err)
			continue
		}
		// A spreadsheet saves a date as days since 1900, which would pass for seconds.
		mayBeDays := use.Time.Unix() > 36_000 && use.Time.Unix() < 60_000
		if r.uses == 0 && mayBeDays {
			return fmt.Errorf("line %d: time %q may be a spreadsheet's day number; "+
				"write Unix time or 2026-12-21 03:18:19, or start at 0", r.line, row[l.time])
		}
		if err := r.emit(use, visit); err != nil {
			return err
		}
	}
}

func (l layout) read(row []string) (Use, error) {
	tooFew := len(row) <= max(l.time, l.key)
	tooMany := len(row) > l.columns && strings.Join(row[l.columns:], "") != ""
	if tooFew || tooMany {
		return Use{}, fmt.Errorf("expected %d columns, found %d; put a key that holds %q in quotes",
			l.columns, len(row), l.separator)
	}

	key := strings.TrimSpace(row[l.key])
	if strings.Contains(key, "\n") {
		return Use{}, fmt.Errorf("key %.40q runs over several lines; close its quotes", key)
	}
	at, err := parseTime(row[l.time])
	return Use{Time: at, Key: key}, err
}
