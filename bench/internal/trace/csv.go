package trace

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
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
	rows.Comma, rows.FieldsPerRecord, rows.LazyQuotes, rows.TrimLeadingSpace = separator, -1, true, separator != '\t'
	return rows
}

func column(header []string, names ...string) int {
	for _, name := range names {
		if i := slices.IndexFunc(header, func(cell string) bool { return strings.EqualFold(strings.TrimSpace(cell), name) }); i >= 0 {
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
			l := layout{separator, i + 1, row, column(row, "time", "timestamp", "ts", "datetime", "date"), column(row, "key", "path", "url"), len(row)}
			if l.time >= 0 && l.key >= 0 {
				return l, true
			}
			if len(row) == 2 && !ok {
				if _, err := parseTime(row[0]); err == nil {
					found, ok = layout{separator, i, nil, 0, 1, 2}, true
				}
			}
		}
	}
	if ok && found.before > 1 { // more than a header comes first, so let each line be named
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
		} else if err != nil {
			return err
		}
		line, _ := rows.FieldPos(0)
		r.line = l.before + line
		if strings.TrimSpace(strings.Join(row, "")) == "" || slices.Equal(row, l.header) {
			continue
		}
		if !utf8.ValidString(strings.Join(row, "")) {
			return fmt.Errorf("line %d: the encoding is not UTF-8 or UTF-16 (perhaps GBK or Windows-1252); save the file as UTF-8", r.line)
		}
		use, err := l.read(row)
		if err != nil {
			r.skip(err)
			continue
		}
		// A spreadsheet saves a date as days since 1900, which would pass for seconds.
		if s := use.Time.Unix(); r.uses == 0 && s > 36_000 && s < 60_000 {
			return fmt.Errorf("line %d: time %q may be a spreadsheet's day number; write Unix time or 2026-12-21 03:18:19, or start at 0", r.line, row[l.time])
		}
		if err := r.emit(use, visit); err != nil {
			return err
		}
	}
}

func (l layout) read(row []string) (Use, error) {
	if len(row) <= max(l.time, l.key) || len(row) > l.columns && strings.Join(row[l.columns:], "") != "" {
		return Use{}, fmt.Errorf("expected %d columns, found %d; put a key that holds %q in quotes", l.columns, len(row), l.separator)
	}
	key := strings.TrimSpace(row[l.key])
	if strings.Contains(key, "\n") {
		return Use{}, fmt.Errorf("key %.40q runs over several lines; close its quotes", key)
	}
	at, err := parseTime(row[l.time])
	return Use{Time: at, Key: key}, err
}

// parseTime reads a date with the year first, or a count since 1970 or since
// the trace's start, whose size tells its unit.
func parseTime(text string) (time.Time, error) {
	text = strings.TrimSpace(text)
	whole, fraction, _ := strings.Cut(strings.Replace(text, ",", ".", 1), ".")
	if n, err := strconv.ParseUint(whole, 10, 63); err == nil && strings.TrimFunc(fraction, unicode.IsDigit) == "" {
		part, err := strconv.ParseFloat("0."+fraction, 64)
		perSecond := uint64(1)
		for n/perSecond >= 1e11 {
			perSecond *= 1000
		}
		if err == nil {
			return time.Unix(int64(n/perSecond), int64((float64(n%perSecond)+part)*1e9/float64(perSecond)+0.5)), nil
		}
	}
	plain := strings.NewReplacer("T", " ", "/", "-").Replace(strings.TrimSuffix(text, " UTC"))
	for _, zone := range []string{"", "Z07:00", "Z0700", " Z0700", " Z07:00", "Z07"} {
		if at, err := time.Parse("2006-1-2 15:04:05"+zone, plain); err == nil {
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf("cannot read time %.40q; write Unix time, or the year first and with seconds, as in 2026-12-21 03:18:19.250", text)
}
