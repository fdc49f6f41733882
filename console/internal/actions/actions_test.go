package actions

import (
	"context"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/testkit"
)

func newTestLog(t *testing.T) *Log {
	db, err := store.Open(t.Context(), t.TempDir())
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, db.Close()) })
	return NewLog(db, slog.New(slog.DiscardHandler))
}

// flush stores what is queued, and returns shop's actions.
func flush(t *testing.T, l *Log, limit int) List {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	l.Run(ended)

	list, err := l.List(t.Context(), "shop", "", limit)
	testkit.Must(t, err)
	return list
}

func TestAFloodOfRemovalsCrowdsNothingOut(t *testing.T) {
	l := newTestLog(t)
	start := time.Now()
	l.Add(t.Context(), store.KeyAction{Time: start, App: "shop", Author: "ada", Action: Remove, Key: "a"})

	// There are 100 a second, for longer than it takes to fill a log.
	const seconds = store.ActionsKept
	for second := range seconds {
		at := start.Add(time.Duration(second) * time.Second)
		for i := range 100 {
			l.Observe(store.KeyAction{Time: at, App: "shop", Action: Remove, Key: fmt.Sprint(i)})
		}
		if second == 1 {
			l.Observe(store.KeyAction{Time: at, App: "shop", Action: Pin, Key: "b"})
		}
		if second%100 == 0 {
			flush(t, l, 1)
		}
	}

	list := flush(t, l, 5)
	if got := list.Actions; len(got) != 7 || got[5].Key != "b" || got[6].Author != "ada" {
		t.Errorf("the log has %+v", got)
	}
	const logged = outsideBurst + seconds - 1
	if list.Omitted != 100*seconds-logged {
		t.Errorf("%d were omitted", list.Omitted)
	}
}

func TestAnExpectedChangeIsSkippedOnce(t *testing.T) {
	l := newTestLog(t)
	pin := func(key string, at time.Time) store.KeyAction {
		return store.KeyAction{Time: at, App: "shop", Action: Pin, Key: key}
	}
	now := time.Now()

	l.Expect(pin("twice", now))
	l.Observe(pin("twice", now))
	l.Observe(pin("twice", now))

	cancel := l.Expect(pin("failed", now))
	cancel()
	l.Observe(pin("failed", now))

	l.Expect(pin("missed", now))
	l.Observe(pin("missed", now.Add(2*expectFor)))

	got := flush(t, l, 10).Actions
	if len(got) != 3 || got[0].Key != "missed" || got[1].Key != "failed" || got[2].Key != "twice" {
		t.Errorf("the log has %+v", got)
	}
}
