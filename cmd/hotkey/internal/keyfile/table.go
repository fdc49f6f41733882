package keyfile

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

// separators are tried in this order, as a table with one of the first often has commas within its cells.
const separators = "\t;,|"

type row struct {
	line  int
	cells []string
}

// readColumn returns one column of a table, which is named by its heading or its number.
func readColumn(text, column string) ([]Line, error) {
	number, err := strconv.Atoi(column)
	byNumber := err == nil && number > 0

	var malformed error
	for _, separator := range separators {
		rows, err := readRows(text, separator)
		if err != nil {
			malformed = moreTelling(malformed, err)
			continue
		}

		if byNumber && hasColumn(rows, number) {
			lines := cellsOf(rows, number-1, len(rows[0].cells))
			markHeading(lines)
			return lines, nil
		}
		at, index := findHeading(rows, column)
		if !byNumber && at >= 0 && (len(rows[at].cells) > 1 || separator == ',') {
			heading := rows[at].cells
			if countNamed(heading, column) > 1 {
				return nil, fmt.Errorf("line %d: several columns are headed %q; rename one", rows[at].line, column)
			}
			return cellsOf(withoutRepeats(rows[at+1:], heading), index, len(heading)), nil
		}
	}

	if byNumber && number == 1 && !strings.ContainsAny(text, separators) && malformed == nil {
		return Read(strings.NewReader(text), Format{})
	}
	first, _, _ := strings.Cut(strings.TrimSpace(text), "\n")
	missing := fmt.Errorf("found no column %q in a table that starts with %.80q; "+
		"give --column a heading, or a number from 1", column, first)
	return nil, errors.Join(missing, malformed)
}

// moreTelling picks the error of the separator that got furthest, which is likely the right one.
func moreTelling(earlier, later error) error {
	var a, b *csv.ParseError
	if errors.As(earlier, &a) && errors.As(later, &b) && a.Line >= b.Line {
		return earlier
	}
	return later
}

// readRows leaves out empty rows and comments, and trims each cell.
func readRows(text string, separator rune) ([]row, error) {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma = separator
	reader.FieldsPerRecord = -1
	reader.TrimLeadingSpace = separator != '\t'

	var rows []row
	for {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return rows, nil
		}
		if err != nil {
			return nil, err
		}

		for i := range cells {
			cells[i] = strings.TrimSpace(cells[i])
		}
		text := strings.Join(cells, "") // joined, so that a first column with the heading "#" is no comment
		if text != "" && !isComment(text) {
			line, _ := reader.FieldPos(0)
			rows = append(rows, row{line: line, cells: cells})
		}
	}
}

// hasColumn says whether rows are a table, with a column of this number.
func hasColumn(rows []row, number int) bool {
	return len(rows) > 0 && len(rows[0].cells) >= max(number, 2)
}

// findHeading returns the first row with this heading, and its column, or -1. The rows above it are titles.
func findHeading(rows []row, heading string) (at, column int) {
	for i, r := range rows {
		column := slices.IndexFunc(r.cells, func(cell string) bool { return strings.EqualFold(cell, heading) })
		if column >= 0 {
			return i, column
		}
	}
	return -1, -1
}

func countNamed(cells []string, name string) (n int) {
	for _, cell := range cells {
		if strings.EqualFold(cell, name) {
			n++
		}
	}
	return n
}

// withoutRepeats leaves out the headings of further tables that have been joined on.
func withoutRepeats(rows []row, heading []string) []row {
	return slices.DeleteFunc(rows, func(r row) bool { return slices.Equal(r.cells, heading) })
}

// cellsOf returns a column of rows, which should have no more than width cells.
func cellsOf(rows []row, column, width int) (lines []Line) {
	for _, r := range rows {
		line := Line{Number: r.line}
		if column < len(r.cells) {
			line.Key = r.cells[column]
		}
		line.Fault = checkCell(line.Key)

		surplus := strings.Join(r.cells[min(width, len(r.cells)):], "")
		otherSeparator := len(r.cells) < width && strings.ContainsAny(line.Key, separators)
		if surplus != "" || otherSeparator {
			line.Fault = fmt.Errorf("the table has %d columns, but this row has %d; "+
				"use one separator throughout, and put a cell that holds it in double quotes", width, len(r.cells))
		}
		lines = append(lines, line)
	}
	return lines
}
