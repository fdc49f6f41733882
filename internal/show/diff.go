package show

import (
	"strings"

	"github.com/aymanbagabas/go-udiff"

	"github.com/hotkey/hotkey/rules"
)

// RuleDiff returns the lines that differ between two stored values of rules,
// marked with - and +, amid a little context. It returns none if they mean the same.
func RuleDiff(before, after string) []string {
	diff := udiff.Unified("", "", ruleLines(before), ruleLines(after))
	if diff == "" {
		return nil
	}

	// A unified diff opens with two file names and the heading of its first hunk.
	const headingLines = 3
	diffLines := strings.Split(strings.TrimSuffix(diff, "\n"), "\n")

	var lines []string
	for _, line := range diffLines[headingLines:] {
		if strings.HasPrefix(line, "@@") {
			lines = append(lines, "  …")
			continue
		}
		mark, text := line[:1], line[1:]
		lines = append(lines, mark+" "+text)
	}
	return lines
}

// ruleLines returns a rule a line or, if that would hide anything, the value itself.
func ruleLines(stored string) string {
	if stored == "" {
		return ""
	}
	list, err := rules.Parse([]byte(stored))
	if err != nil {
		return Lines(strings.TrimSpace(stored)) + "\n"
	}

	var out strings.Builder
	for _, r := range list {
		out.WriteString(r.String() + "\n")
	}
	return out.String()
}
