package worker

import (
	"bytes"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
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

func hot(key string) []detect.Hot {
	return []detect.Hot{{Key: []byte(key), Count: 1, Rule: &rules.Rule{Duration: time.Minute}}}
}

func TestRhythm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := idleWorker(t, Limits{Loops: 1}, "[]").apps.join("shop", "")
		start, writing := time.Now(), time.Duration(0)
		var batches []string
		a.group.send = func(_ int, _ uint64, frames []byte, done func()) bool {
			batch := fmt.Sprint(time.Since(start), ":")
			f, _ := proto.NewReader(bytes.NewReader(frames)).Read()
			for r := new(proto.Record); f.Next(r); {
				batch += string(r.Key)
			}
			batches = append(batches, batch)
			time.AfterFunc(writing, done)
			return true
		}
		a.group.join(0)
		for i, ms := range []time.Duration{0, 1, 9, 12, 45, 60, 75, 85} {
			time.Sleep(time.Until(start.Add(ms * time.Millisecond)))
			if ms == 60 {
				writing = 30 * time.Millisecond // the loop falls behind
			}
			a.group.heat(hot(string(rune('a' + i))))
		}
		time.Sleep(time.Second)
		a.group.state() // takes the lock under which batches was written
		if want := []string{"0s:a", "10ms:bc", "20ms:d", "45ms:e", "60ms:f", "90ms:gh"}; !slices.Equal(batches, want) {
			t.Errorf("got %v, want %v", batches, want)
		}
	})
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
		a.group.heat(hot("k"))
		w.apps.leave(a)
		if almost, then := appsAfter(6*time.Minute-2*time.Second), appsAfter(2*time.Second); connected != 1 || almost != 1 || then != 0 {
			t.Errorf("apps held: %d, %d, %d; want 1, 1, 0", connected, almost, then)
		}
		if free := w.apps.hotBudget.free.Load(); free != w.config.MaxHotMemory {
			t.Errorf("%d bytes of hot memory were never given back", w.config.MaxHotMemory-free)
		}
	})
}

func TestDelayIsJudgedAgainstTheClientsOwnClock(t *testing.T) {
	const clock = 1_800_000_000 // the client's, in seconds, when ours is 0
	var judge delayJudge
	for _, step := range []struct {
		what         string
		arrive, sent float64
		late         bool
	}{
		{"first", 0, 0, false},
		{"just in time", 6, 1, false},
		{"just too late", 6, 0.999, true},
		{"fresh", 7, 7, false},
		{"backlog after a partition", 60, 8, true},
		{"its end", 60, 56, false},
		{"fresh again", 61, 61, false},
		{"clock set back an hour", 62, 62 - 3600, true},
		{"still in doubt", 66, 66 - 3600, true},
		{"believed", 71, 71 - 3600, false},
		{"clock set forward", 72, 72 + 3600, false},
	} {
		judge.advance(time.Duration(step.arrive * float64(time.Second)))
		if got := judge.late(clock*1000 + int64(step.sent*1000)); got != step.late {
			t.Errorf("%s: late is %v", step.what, got)
		}
	}
}

func TestBadConfigurationNamesEveryFlag(t *testing.T) {
	_, err := New(Config{Group: "a/b", Limits: Limits{MaxMemory: 100, Loops: -1}})
	for _, want := range []string{"--listen", "cannot name an app", "--max-memory is 100; give at least 1MiB", "--loops"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v does not say %q", err, want)
		}
	}
}
