package worker

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/rules"
)

// idleWorker returns a worker that is not run, with these rules for app shop.
func idleWorker(t testing.TB, limits Limits, shopRules string) *Worker {
	t.Helper()
	w, err := New(Config{
		Etcd: clientv3.Config{Endpoints: []string{"127.0.0.1:1"}}, Listen: "127.0.0.1:0",
		Logger: slog.New(slog.DiscardHandler), Limits: limits,
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = w.release() })
	w.apply([]registry.Entry{{Kind: registry.Rules, Scope: "shop", Value: shopRules}})
	return w
}

func TestAnIdleAppIsForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := idleWorker(t, Limits{}, "[]")
		a, _ := w.apps.join("shop", "")
		appsAfter := func(wait time.Duration) int {
			for range wait / time.Second {
				time.Sleep(time.Second)
				w.apps.sweep(w.now())
			}
			return len(w.apps.all())
		}
		connected := appsAfter(10 * time.Minute)
		a.broadcaster.MarkHot([]detect.Hot{{Key: []byte("k"), Count: 1, Rule: &rules.Rule{Duration: time.Minute}}})
		w.apps.leave(a)
		almost := appsAfter(6*time.Minute - 2*time.Second) // a minute hot, and nearly five idle
		then := appsAfter(2 * time.Second)
		if connected != 1 || almost != 1 || then != 0 {
			t.Errorf("apps held: %d, %d, %d; want 1, 1, 0", connected, almost, then)
		}
	})
}

func TestBadConfigurationNamesEveryFlag(t *testing.T) {
	_, err := New(Config{Group: "a/b", Limits: Limits{MaxMemory: 100, Loops: -1}})
	for _, want := range []string{"--listen", "cannot name an app", "--max-memory is 100; give at least 1MiB", "--loops"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v does not say %q", err, want)
		}
	}
}
