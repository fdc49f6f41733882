package main

import (
	"math"
	"slices"
	"strings"

	"golang.org/x/text/width"
)

// columnGap is the space between two columns of a table.
const columnGap = 2

// alignColumns is table.print for keys in any script: a Chinese character takes two columns.
// A cell that is wider than limit does not widen its column.
func alignColumns(t table, limit int) (lines []string) {
	widths := columnWidths(t, limit)
	for _, row := range t {
		var line strings.Builder
		for i, cell := range row {
			padding := max(0, widths[i]-columnsOf(cell))
			line.WriteString(cell + strings.Repeat(" ", padding+columnGap))
		}
		lines = append(lines, strings.TrimRight(line.String(), " "))
	}
	return lines
}

func columnWidths(t table, limit int) []int {
	widths := make([]int, len(t[0]))
	for _, row := range t {
		for i, cell := range row {
			if n := columnsOf(cell); n <= limit {
				widths[i] = max(widths[i], n)
			}
		}
	}
	return widths
}

func widthOf(t table) (total int) {
	for _, n := range columnWidths(t, math.MaxInt) {
		total += n + columnGap
	}
	return total - columnGap
}

func columnsOf(text string) (n int) {
	for _, r := range text {
		n++
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			n++
		}
	}
	return n
}

// cutToColumns ends text with an ellipsis if it is wider than limit.
func cutToColumns(text string, limit int) string {
	if columnsOf(text) <= limit {
		return text
	}
	return string(fitting([]rune(text), limit-1)) + "…"
}

// cutMiddle keeps both ends of a text that is wider than limit, as keys mostly differ at the end. A limit of 0 is none.
func cutMiddle(text string, limit int) string {
	if limit == 0 || columnsOf(text) <= limit {
		return text
	}
	runes := []rune(text)
	head := string(fitting(runes, (limit-1)/2))

	slices.Reverse(runes)
	tail := fitting(runes, limit-1-columnsOf(head))
	slices.Reverse(tail)
	return head + "…" + string(tail)
}

// fitting returns as many of the first runes as fit in these columns.
func fitting(runes []rune, columns int) []rune {
	for i, r := range runes {
		columns -= columnsOf(string(r))
		if columns < 0 {
			return runes[:i]
		}
	}
	return runes
}
