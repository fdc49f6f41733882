package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

func eachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, sub := range cmd.Commands() {
		eachCommand(sub, visit)
	}
}

// checkCommandLine fails unless the command and the flags in a line such as "hotkey keys pin a b --for 1h" exist.
func checkCommandLine(t *testing.T, where, line string) {
	t.Helper()
	line = regexp.MustCompile(`"[^"]*"`).ReplaceAllString(line, "TEXT")
	words := strings.Fields(line)[1:]
	cmd, rest, err := rootCommand().Find(words)
	if err != nil || cmd.HasSubCommands() && len(rest) > 0 && regexp.MustCompile(`^[a-z]`).MatchString(rest[0]) {
		t.Errorf("%s: %q is not a command", where, line)
		return
	}
	for _, word := range rest {
		if name, isFlag := strings.CutPrefix(word, "--"); isFlag && name != "help" && cmd.Flags().Lookup(name) == nil {
			t.Errorf("%s: %q has no flag %s", where, cmd.CommandPath(), word)
		}
	}
}

func TestExamplesAndDocsUseRealCommands(t *testing.T) {
	commandLine := regexp.MustCompile("(?m)(?:^ *|`|\\| |\\$ )(?:bin/)?(hotkey [a-z][^`|#>&\n]*)")
	check := func(where, text string) {
		for _, match := range commandLine.FindAllStringSubmatch(text, -1) {
			checkCommandLine(t, where, match[1])
		}
	}
	eachCommand(rootCommand(), func(cmd *cobra.Command) {
		if !cmd.HasSubCommands() && cmd.Example == "" {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		check(cmd.CommandPath(), cmd.Example)
	})
	pages, err := filepath.Glob("../../docs/*.md")
	testkit.Must(t, err)
	for _, page := range append(pages, "../../README.md") {
		text, err := os.ReadFile(page)
		testkit.Must(t, err)
		check(page, strings.Join(regexp.MustCompile("(?s)```(sh|console).*?```|`hotkey [^`]*`").FindAllString(string(text), -1), "\n"))
	}
}

func TestDocumentedRulesAreValid(t *testing.T) {
	for _, page := range []string{"../../README.md", "../../docs/rules.md"} {
		text, err := os.ReadFile(page)
		testkit.Must(t, err)
		samples := regexp.MustCompile("(?s)```(?:yaml|json)\n(.*?)```").FindAllSubmatch(text, -1)
		for _, sample := range samples {
			if list, err := rules.Parse(sample[1]); err != nil || rules.Check(list) != nil {
				t.Errorf("%s: %v %v in\n%s", page, err, rules.Check(list), sample[1])
			}
		}
		if len(samples) == 0 {
			t.Errorf("%s has no sample", page)
		}
	}
}
