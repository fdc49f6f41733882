package trace

import (
	"encoding/csv"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

const (
	// maxTitleLines is how far down a header may be, and maxRowLines how many lines a quoted cell may join.
	maxTitleLines = 30
	maxRowLines   = 64
)

// A table says where a CSV's rows begin, and what their cells are called.
type table struct {
	separator rune
	before    int // lines before the first row, not counting empty ones: titles and the header
	names     []string
}

// newCSVParser is newParser for a table. It tries each of the first lines as the header, and then no header.
func newCSVParser(head []string, o Options) (parser, []string) {
	var best []string
	for _, t := range findTables(head, o) {
		p, names := newFieldParser(CSV, t.newSplitter, head, o)
		if p != nil {
			return p, names
		}
		if best == nil {
			best = names
		}
	}
	return nil, best
}

// findTables returns the tables that have rows, those with a header first.
func findTables(head []string, o Options) (tables []table) {
	var headless []table
	for _, separator := range "\t;,|" {
		first := true
		for i, line := range head[:min(len(head), maxTitleLines)] {
			cells, _ := splitRow(line, separator)
			if len(slices.DeleteFunc(slices.Clone(cells), func(cell string) bool { return cell == "" })) < 2 {
				continue
			}
			if !slices.ContainsFunc(cells, isValue) {
				tables = append(tables, table{separator: separator, before: i + 1, names: cells})
			} else if first {
				headless = append(headless, headlessTable(separator, head[i:], o)...)
			}
			first = false
		}
	}
	return append(tables, headless...)
}

// isValue says whether a cell cannot be a column's name.
func isValue(cell string) bool {
	_, _, hasTime := findTime(cell)
	_, err := parseTime(cell)
	return err == nil || hasTime || isRequestOrTarget(cell) || strings.Contains(cell, `":`)
}

// headlessTable numbers the columns. A time and one more column need no names.
func headlessTable(separator rune, rows []string, o Options) []table {
	t := table{separator: separator}
	cells, _ := splitRow(rows[0], separator)
	// In "2026-12-21 03:18:19,250 INFO", the comma is part of the time.
	stamp, end, _ := findTime(rows[0])
	if strings.ContainsRune(stamp, separator) && strings.IndexAny(rows[0][end:], " :|]") == 0 {
		return nil
	}

	switch {
	case len(cells) == 2 && startWithTimes(rows, separator):
		t.names = []string{"time", "key"}
	case o.namesFields():
		for i := range cells {
			t.names = append(t.names, strconv.Itoa(i+1))
		}
	default: // a line of text may have commas too
		return nil
	}
	return []table{t}
}

// startWithTimes tells a first column of times from one of IDs or sizes.
func startWithTimes(rows []string, separator rune) bool {
	var column []string
	for _, row := range rows {
		if cells, _ := splitRow(row, separator); len(cells) > 0 {
			column = append(column, cells[0])
		}
	}
	_, err := parseTime(column[0])
	constant := len(slices.Compact(slices.Clone(column))) == 1
	return err == nil && (isAbsoluteTime(column[0]) || constant || rises(column))
}

// splitRow also says whether the last cell's quotes are still open.
func splitRow(line string, separator rune) (cells []string, open bool) {
	if strings.Contains(line, `"`) {
		rows := csv.NewReader(strings.NewReader(line + "\n"))
		rows.Comma = separator
		rows.LazyQuotes = true
		rows.TrimLeadingSpace = separator != '\t'
		cells, _ = rows.Read() // with lazy quotes, all text is valid
		open = len(cells) > 0 && strings.HasSuffix(cells[len(cells)-1], "\n") && strings.Count(line, `"`)%2 == 1
	} else {
		cells = strings.Split(line, string(separator))
	}

	for i := range cells {
		cells[i] = strings.TrimSpace(cells[i])
	}
	return cells, open
}

func (t table) newSplitter() splitter {
	seen := 0
	unfinished := ""
	return func(line string, r record) (record, error) {
		seen++
		if seen <= t.before {
			return r, nil
		}

		line, unfinished = unfinished+line, ""
		cells, open := splitRow(line, t.separator)
		if open && strings.Count(line, "\n") == maxRowLines {
			return r, fatalError{fmt.Errorf("a cell runs over more than %d lines; close its quotes: %.80q", maxRowLines, line)}
		}
		if open {
			unfinished = line + "\n"
			return r, errUnfinished
		}

		if strings.Join(cells, "") == "" || slices.Equal(cells, t.names) {
			return r, nil
		}
		if len(cells) > len(t.names) && strings.Join(cells[len(t.names):], "") != "" {
			return r, fmt.Errorf("expected %d columns, found %d; put a key that holds %q in quotes",
				len(t.names), len(cells), t.separator)
		}
		for i, cell := range cells[:min(len(cells), len(t.names))] {
			r = append(r, field{t.names[i], cell})
		}

		if !utf8.ValidString(line) {
			return r, fatalError{errors.New("the encoding is not UTF-8 or UTF-16 (perhaps GBK or Windows-1252); " +
				"save the file as UTF-8")}
		}
		return r, nil
	}
}

// errUnfinished is for a line that the next continues. It is a fault only if none does.
var errUnfinished = errors.New("a cell's quotes are never closed")

// splitTwitter reads: time,key,key size,value size,client,operation,TTL. A key may hold commas.
func splitTwitter(line string, r record) (record, error) {
	const after = 5
	cells := strings.Split(strings.TrimSpace(line), ",")
	if len(cells) < after+2 {
		return r, errors.New("expected 7 columns")
	}
	rest := cells[len(cells)-after:]
	for _, number := range []string{cells[0], rest[0], rest[1], rest[2], rest[4]} {
		if _, err := strconv.ParseInt(number, 10, 64); err != nil {
			return r, fmt.Errorf("expected a number, found %.40q", number)
		}
	}
	switch rest[3] {
	case "get", "gets", "set", "add", "replace", "cas", "append", "prepend", "delete", "incr", "decr":
	default:
		return r, fmt.Errorf("expected an operation of memcached's, found %.40q", rest[3])
	}

	return append(r,
		field{"time", cells[0]},
		field{"key", strings.Join(cells[1:len(cells)-after], ",")},
		field{"key_size", rest[0]},
		field{"value_size", rest[1]},
		field{"client", rest[2]},
		field{"operation", rest[3]},
		field{"ttl", rest[4]},
	), nil
}
