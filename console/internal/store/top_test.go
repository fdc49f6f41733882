package store

import (
	"errors"
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

func evening(minute int) time.Time { return time.Date(2026, 12, 21, 20, minute, 0, 0, time.UTC) }

func topKey(key string, mean float64) TopKey {
	return TopKey{Key: key, Rate: Rate{UsesPerSecond: mean, Peak: 2 * mean}}
}

func assertEqual[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestAMinuteIsReadBackBusiestFirst(t *testing.T) {
	s := open(t, t.TempDir())
	java := TopKey{Key: "java", Rate: Rate{UsesPerSecond: 50, Peak: 50, LowerBound: true}}
	sampled := TopKey{Key: "sampled", Rate: Rate{UsesPerSecond: 900.5, Peak: 1200, Estimated: true}}
	minute := TopMinute{App: "shop", Time: evening(3), UsesPerSecond: 1000, LowerBound: true, Keys: []TopKey{java, sampled}}
	otherApp := TopMinute{App: "blog", Time: evening(3), Keys: []TopKey{topKey("post", 1)}}
	testkit.Must(t, s.PutTopMinutes(t.Context(), minute, otherApp))

	got, err := s.TopAt(t.Context(), "shop", evening(3).Add(59*time.Second))
	testkit.Must(t, err)
	minute.Keys = []TopKey{sampled, java}
	assertEqual(t, got, minute)
}

func TestAMinuteIsReplacedWhole(t *testing.T) {
	s := open(t, t.TempDir())
	early := TopMinute{App: "shop", Time: evening(3), Partial: true, Keys: []TopKey{topKey("a", 1), topKey("b", 2)}}
	final := TopMinute{App: "shop", Time: evening(3), UsesPerSecond: 7, Keys: []TopKey{topKey("b", 3)}}

	for _, minute := range []TopMinute{early, final} {
		testkit.Must(t, s.PutTopMinutes(t.Context(), minute))
	}
	got, err := s.TopAt(t.Context(), "shop", evening(3))
	testkit.Must(t, err)
	assertEqual(t, got, final)
}

func TestAQuietMinuteDiffersFromOneThatWasNotRecorded(t *testing.T) {
	s := open(t, t.TempDir())
	quiet := TopMinute{App: "shop", Time: evening(3), Keys: []TopKey{}}
	testkit.Must(t, s.PutTopMinutes(t.Context(), quiet))

	got, err := s.TopAt(t.Context(), "shop", evening(3))
	testkit.Must(t, err)
	assertEqual(t, got, quiet)

	if _, err := s.TopAt(t.Context(), "shop", evening(4)); !errors.Is(err, ErrNotFound) {
		t.Errorf("got %v", err)
	}
}

func TestKeyRatesLeaveOutMinutesWithoutTheKey(t *testing.T) {
	s := open(t, t.TempDir())
	testkit.Must(t, s.PutTopMinutes(t.Context(),
		TopMinute{App: "shop", Time: evening(0), Keys: []TopKey{topKey("a", 9)}},
		TopMinute{App: "shop", Time: evening(3), Keys: []TopKey{topKey("a", 30)}, Partial: true},
		TopMinute{App: "shop", Time: evening(1), Keys: []TopKey{topKey("a", 10), topKey("b", 9)}},
		TopMinute{App: "shop", Time: evening(2), Keys: []TopKey{topKey("b", 9)}},
		TopMinute{App: "blog", Time: evening(2), Keys: []TopKey{topKey("a", 9)}},
		TopMinute{App: "shop", Time: evening(4), Keys: []TopKey{topKey("a", 9)}},
	))

	got, err := s.KeyRates(t.Context(), "shop", "a", evening(1), evening(3))
	testkit.Must(t, err)
	assertEqual(t, got, []KeyRate{
		{Time: evening(1), Rate: Rate{UsesPerSecond: 10, Peak: 20}},
		{Time: evening(3), Rate: Rate{UsesPerSecond: 30, Peak: 60}, Partial: true},
	})
}

func TestKeyActionsAreNewestFirst(t *testing.T) {
	s := open(t, t.TempDir())
	pin := KeyAction{Time: evening(1), App: "shop", Author: "ann", Action: "pin", Key: "a", Until: evening(31)}
	ignore := KeyAction{Time: evening(2), App: "shop", Author: "bo", Action: "ignore", Key: "b\xff"}
	remove := KeyAction{Time: evening(2), App: "shop", Action: "remove", Key: "a"}
	otherApp := KeyAction{Time: evening(3), App: "blog", Action: "pin", Key: "a"}
	for _, action := range []KeyAction{pin, ignore, remove, otherApp} {
		testkit.Must(t, s.AddKeyAction(t.Context(), action))
	}

	list := func(key string, limit int) []KeyAction {
		actions, err := s.KeyActions(t.Context(), "shop", key, limit)
		testkit.Must(t, err)
		return actions
	}
	assertEqual(t, list("", 10), []KeyAction{remove, ignore, pin})
	assertEqual(t, list("", 1), []KeyAction{remove})
	assertEqual(t, list("a", 10), []KeyAction{remove, pin})
	assertEqual(t, list("b\xff", 10), []KeyAction{ignore})
}

func TestKeyActionsAreBoundedForEachApp(t *testing.T) {
	ctx := t.Context()
	s := open(t, t.TempDir())
	testkit.Must(t, s.AddKeyAction(ctx, KeyAction{Time: evening(0), App: "blog"}))
	for i := range ActionsKept + 1 {
		testkit.Must(t, s.AddKeyAction(ctx, KeyAction{Time: evening(1), App: "shop", Key: fmt.Sprint(i)}))
	}

	shop, err := s.KeyActions(ctx, "shop", "", 2*ActionsKept)
	testkit.Must(t, err)
	assertEqual(t, len(shop), ActionsKept)
	assertEqual(t, shop[len(shop)-1].Key, "1")

	blog, err := s.KeyActions(ctx, "blog", "", 10)
	testkit.Must(t, err)
	assertEqual(t, len(blog), 1)
}
