package main

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

const wantOutput = `loading sku__42
price 30
price 30
price 30
loading sku__42
price 25
`

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	testkit.Must(t, err)
	return string(text)
}

func TestProgramCachesAndInvalidates(t *testing.T) {
	list, err := rules.Parse([]byte(readFile(t, "rules.yaml")))
	testkit.Must(t, err)
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", string(rules.Marshal(list)))
	for range 2 {
		cluster.Start(t, etcd, worker.Config{})
	}

	// The second run finds the key already hot, as a reader who tries again does.
	for _, run := range []string{"first", "second"} {
		var logs strings.Builder
		program := exec.CommandContext(t.Context(), "go", "run", ".", "-etcd", etcd.URL)
		program.Stderr = &logs
		output, err := program.Output()
		if err != nil {
			t.Fatalf("the %s run ended with %v:\n%s", run, err, &logs)
		}
		if string(output) != wantOutput {
			t.Errorf("the %s run printed\n%s\nwant\n%s", run, output, wantOutput)
		}
	}
}

func TestREADMEShowsTheProgramItsRuleAndItsOutput(t *testing.T) {
	readme := readFile(t, "../../README.md")
	blocks := map[string]string{
		"go":   readFile(t, "main.go"),
		"yaml": readFile(t, "rules.yaml"),
		"text": wantOutput,
	}
	for language, text := range blocks {
		block := "```" + language + "\n" + text + "```\n"
		if !strings.Contains(readme, block) {
			t.Errorf("README.md lacks this block:\n%s", block)
		}
	}
}
