package instance

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

// hotKeysOf returns a set in which these keys are hot, and a function that drops a pattern under a number.
func hotKeysOf(t *testing.T, keys ...string) (*hotSet, func(pattern string, number int)) {
	s := newHotSet(len(keys), func(change) {}, newCounts())
	s.setRules(rules.NewSet([]rules.Rule{{Key: rules.Any, Interval: time.Second, Threshold: 1, Duration: time.Hour}}))
	for _, key := range keys {
		s.forceHot(key, time.Now())
	}
	return s, func(text string, number int) {
		pattern, err := rules.ParsePattern(text)
		testkit.Must(t, err)
		s.invalidateMatching(pattern, int64(number))
	}
}

func TestEachDropByPatternCostsOneReload(t *testing.T) {
	s, drop := hotKeysOf(t, "m:1:a")
	h := s.get("m:1:a")
	first := h.Version()
	drop("m:1:*", 1)

	versions := make([]uint64, 8)
	var readers sync.WaitGroup
	for i := range versions {
		readers.Go(func() { versions[i] = h.Version() })
	}
	readers.Wait()
	drop("m:1:*", 1) // another worker's copy
	for _, version := range append(versions, h.Version()) {
		if version != first+1 {
			t.Errorf("after version %d, a reader has %d", first, version)
		}
	}
}

func TestOnlyAKeyThatSleepsThroughTooManyPatternsLosesItsValue(t *testing.T) {
	s, drop := hotKeysOf(t, "read", "unread")
	read, unread := s.get("read"), s.get("unread")
	readBefore, unreadBefore := read.Version(), unread.Version()
	for i := range maxPatternDrops + 1 {
		drop(fmt.Sprint("m:", i, ":*"), i+1)
		if i == 0 {
			read.Version()
		}
	}

	if read.Version() != readBefore || unread.Version() == unreadBefore {
		t.Errorf("the versions went from %d and %d to %d and %d", readBefore, unreadBefore, read.Version(), unread.Version())
	}
	if n := len(s.patterns.Load().patterns); n != maxPatternDrops {
		t.Errorf("it keeps %d patterns", n)
	}
}
