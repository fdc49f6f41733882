// Package keyfile reads lists of keys as people write them, and as spreadsheets export them.
//
// Nearly any text is a valid key, and a prefix rule matches "sku__1,Umbrella" as well as
// "sku__1". So a line that may be more than a key is refused, with the ways to say what it is.
package keyfile

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// A Format says how a file is read. The zero value is one key a line.
type Format struct {
	// Column is the heading, or the number from 1, of the keys' column in a table.
	Column string
	// Raw takes each line that is not empty for a key, exactly as it is.
	Raw bool
}

// A Line is a key, or the reason why a line cannot be taken for one.
type Line struct {
	Number int
	Key    string
	Fault  error
	// Heading marks a first line that names the column, and is no key.
	Heading bool
}

// Read returns the lines of a file, without blank ones and comments.
func Read(file io.Reader, format Format) ([]Line, error) {
	text, err := readText(file)
	if err != nil {
		return nil, err
	}
	if format.Column != "" {
		return readColumn(text, format.Column)
	}

	var lines []Line
	for i, line := range strings.Split(text, "\n") {
		switch {
		case format.Raw && line != "":
			lines = append(lines, Line{Number: i + 1, Key: line})
		case !isBlank(line) && !isComment(line):
			key, fault := parseLine(strings.TrimSpace(line))
			lines = append(lines, Line{Number: i + 1, Key: key, Fault: fault})
		}
	}
	if !format.Raw {
		markHeading(lines)
	}
	return lines, nil
}

// isBlank also holds for a spreadsheet's empty row.
func isBlank(line string) bool {
	isFiller := func(r rune) bool { return unicode.IsSpace(r) || r == ',' || r == ';' }
	trimmed := strings.TrimFunc(line, isFiller)
	return trimmed == "" || trimmed == `""`
}

// isComment needs a space after the sign, since a hashtag is a likely key.
// It also holds for the fence around a list that was copied from Markdown.
func isComment(line string) bool {
	line = strings.TrimSpace(line)
	return line == "#" || strings.HasPrefix(line, "# ") || strings.HasPrefix(line, "```")
}

func markHeading(lines []Line) {
	if len(lines) == 0 {
		return
	}
	headings := []string{"key", "keys", "hotkey", "hotkeys", "cachekey", "rediskey", "id", "sku", "name"}
	name := strings.NewReplacer(" ", "", "_", "", "-", "").Replace(strings.ToLower(lines[0].Key))
	if slices.Contains(headings, name) {
		lines[0].Heading = true
		lines[0].Fault = nil
	}
}

// parseLine reads a key that is bare, or quoted as in CSV.
func parseLine(line string) (key string, fault error) {
	if len(line) > 2 && line[0] == '"' && line[len(line)-1] == '"' {
		inner := line[1 : len(line)-1]
		if !strings.Contains(strings.ReplaceAll(inner, `""`, ""), `"`) {
			key = strings.ReplaceAll(inner, `""`, `"`)
			return key, checkCell(key)
		}
	}

	if strings.ContainsAny(line, `,;"`) || strings.ContainsFunc(line, unicode.IsSpace) {
		return line, fmt.Errorf("%.60q may be more than a key; "+
			"choose a table's column with --column, or if it is one key, put it in double quotes or give --raw", line)
	}
	return line, checkCell(line)
}

// What a spreadsheet or a word processor makes of a key: 1.23E+12, #N/A, ="007", 'key' or “key”.
const mangledPattern = `^(\d([.,]\d+)?E\+\d+|#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!)|#{3,}|=".*|['‘“].*)$`

var mangled = regexp.MustCompile(mangledPattern)

// checkCell finds what is unlikely to be the key that its writer meant.
func checkCell(key string) error {
	invisible := func(r rune) bool { return !strconv.IsPrint(r) }
	switch {
	case key == "":
		return errors.New("the key's cell is empty; fill it in or delete the row")
	case strings.ContainsFunc(key, invisible) || key != strings.TrimSpace(key):
		return fmt.Errorf("%.60q has a character that does not show; delete it, or give --raw to keep it", key)
	case mangled.MatchString(key):
		return fmt.Errorf("%.60q looks as if a spreadsheet or an editor has changed it; "+
			"write the key as plain text, or give --raw to keep it", key)
	default:
		return nil
	}
}
