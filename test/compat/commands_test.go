//go:build compat

package compat

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

func TestCommandsAndFlags(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release version) {
		compare(t, release, func(v version) []string { return walkHelp(t, v, nil) })
	})
}

// walkHelp lists a command, its flags, and the same for every command under it.
func walkHelp(t *testing.T, v version, path []string) []string {
	t.Helper()
	help := process.Run(t, slices.Concat([]string{v.hotkey()}, path, []string{"--help"})...)
	command := strings.Join(slices.Concat([]string{"hotkey"}, path), " ")
	facts := []string{command + " is a command"}

	// A flag's line is "  -s, --long VALUE   what it does", where -s and VALUE are optional.
	flagLine := regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)( \S+)?  `)
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		short := match[1]
		long := command + " " + match[2]
		if takesValue := match[3] != ""; takesValue {
			facts = append(facts, long+" takes a value")
		} else {
			facts = append(facts, long+" is a switch")
		}
		if short != "" {
			facts = append(facts, long+" is also "+short)
		}
	}

	_, section, _ := strings.Cut(help, "Available Commands:\n")
	section, _, _ = strings.Cut(section, "\n\n")
	for _, line := range lines(section) {
		name := strings.Fields(line)[0]
		facts = append(facts, walkHelp(t, v, slices.Concat(path, []string{name}))...)
	}
	return facts
}

// commandOutputs lists the JSON fields that the release's commands print in d.
func commandOutputs(t *testing.T, release version, d *deployment) []string {
	t.Helper()
	var facts []string
	for _, command := range []string{"status", "rules list", "rules get shop", "keys list shop"} {
		output := d.operate(strings.Fields(command + " --json")...)
		facts = append(facts, jsonFields(command, decodeJSON(t, output))...)
	}

	if release.has(ranking) {
		d.awaitRanked()
		listed := d.operate("top", "shop", hotKey, "--once", "--json")
		facts = append(facts, jsonFields("top", decodeJSON(t, listed))...)
	}

	trace := process.File(t, strings.Repeat("k1\n", 2*threshold))
	rules := process.File(t, rulesJSON("tried"))
	tried := process.Run(t, d.version.hotkey(), "rules", "try", rules, trace, "--rate", "100", "--json")
	facts = append(facts, jsonFields("rules try", decodeJSON(t, tried))...)

	watch := process.Launch(t, d.version.hotkey(), "watch", "shop", "--json", "--etcd", d.etcd)
	hotLine := regexp.MustCompile(`(?m)^\{.*"` + hotKey + `".*\}$`)
	testkit.Eventually(t, "watch prints the hot key", func() bool {
		return hotLine.MatchString(watch.Output.String())
	})
	watched := hotLine.FindString(watch.Output.String())
	watch.Kill()
	return append(facts, jsonFields("watch", decodeJSON(t, watched))...)
}
