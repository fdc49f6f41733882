package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"hotkey": main}) }

// TestScripts runs testdata/*.txtar, each with an etcd of its own at $ETCD.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			etcd := testkit.StartEtcd(t)
			env.Values["etcd"] = etcd
			env.Setenv("ETCD", etcd.URL)
			env.Setenv("FREE", testkit.FreeAddress(t))
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// put KEY VALUE writes to etcd.
			"put": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Value("etcd").(*testkit.Etcd).Put(args[0], args[1])
			},
			// exits CODE ARGS... runs hotkey and checks how it ends.
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				if err := ts.Exec("hotkey", args[1:]...); err == nil || err.Error() != "exit status "+args[0] {
					ts.Fatalf("ended with %v", err)
				}
			},
			// until PATTERN COMMAND... runs a command until its output matches.
			"until": func(ts *testscript.TestScript, _ bool, args []string) {
				pattern := regexp.MustCompile("(?m)" + args[0])
				for deadline := time.Now().Add(testkit.Timeout); ts.Exec(args[1], args[2:]...) != nil || !pattern.MatchString(ts.ReadFile("stdout")); time.Sleep(50 * time.Millisecond) {
					if time.Now().After(deadline) {
						ts.Fatalf("never printed %s", pattern)
					}
				}
			},
		},
	})
}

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
