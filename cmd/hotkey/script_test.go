package main

import (
	"regexp"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/hotkey/hotkey/internal/testkit"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"hotkey": main})
}

// TestScripts runs testdata/*.txtar, each with an etcd of its own at $ETCD.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			etcd := testkit.StartEtcd(t)
			env.Values["etcd"] = etcd
			env.Setenv("ETCD", etcd.URL)
			env.Setenv("FREE", testkit.FreeAddress(t))
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"put":   scriptPut,
			"exits": scriptExits,
			"until": scriptUntil,
		},
	})
}

// scriptPut is "put KEY VALUE", which writes to etcd.
func scriptPut(ts *testscript.TestScript, _ bool, args []string) {
	etcd := ts.Value("etcd").(*testkit.Etcd)
	etcd.Put(args[0], args[1])
}

// scriptExits is "exits CODE ARGS...", which runs hotkey and checks how it ends.
func scriptExits(ts *testscript.TestScript, _ bool, args []string) {
	want := "exit status " + args[0]
	err := ts.Exec("hotkey", args[1:]...)
	if err == nil || err.Error() != want {
		ts.Fatalf("ended with %v, want %s", err, want)
	}
}

// scriptUntil is "until PATTERN COMMAND...", which runs a command until its output matches.
func scriptUntil(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile("(?m)" + args[0])
	deadline := time.Now().Add(testkit.Timeout)
	for {
		err := ts.Exec(args[1], args[2:]...)
		if err == nil && pattern.MatchString(ts.ReadFile("stdout")) {
			return
		}
		if time.Now().After(deadline) {
			ts.Fatalf("never printed %s", pattern)
		}
		time.Sleep(50 * time.Millisecond)
	}
}
