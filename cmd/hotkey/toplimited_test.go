package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/top"
)

func limitedView() topView {
	v := sampleView()
	v.list.Limited = []top.LimitedKey{
		{Key: "ip:203.0.113.7", AdmittedPerSecond: 99.6, RefusedPerSecond: 1400, Rule: "ip:*", LimitPerSecond: 100},
		{Key: "login:\x1b[2J", AdmittedPerSecond: 0.33, RefusedPerSecond: 4, Rule: "login:*", LimitPerSecond: 20.0 / 60, Shadow: true},
	}
	v.list.LimitedCount = 2
	return v
}

func TestInAPipeLimitedKeysFollowTheList(t *testing.T) {
	want := sampleView().plain() + `
Over the limit: 2 keys
KEY              ADMITTED/S  REFUSED/S  LIMIT  MODE      RULE
ip:203.0.113.7   100         1,400      100/s  enforced  ip:*
"login:\x1b[2J"  0.3         4.0        20/m   shadow    login:*
`
	if got := limitedView().plain(); got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestAFullScreenKeepsRoomForLimitedKeys(t *testing.T) {
	v := limitedView()
	v.list.Keys = slices.Repeat(v.list.Keys, 20)
	v.list.Limited[0].Key = "ip:" + strings.Repeat("x", 300) + "42"
	v.list.Limited = slices.Repeat(v.list.Limited, 10)
	v.list.LimitedCount = 1200

	for _, columns := range []int{62, 80, 200} {
		screen := v.screen(columns, 24)
		for _, want := range []string{"≥800", "partial", "1,200 keys, and here the 5 most refused", "x42  100", "enforced", "shadow"} {
			if !strings.Contains(screen, want) {
				t.Errorf("%q is missing from\n%s", want, screen)
			}
		}
		if _, limited, _ := strings.Cut(screen, "Over the limit"); strings.Contains(limited, "…\n") {
			t.Errorf("a row is cut off at %d columns:\n%s", columns, limited)
		}
	}
	for rows := 1; rows <= 30; rows++ {
		if n := strings.Count(v.screen(80, rows), "\n"); n >= rows {
			t.Errorf("a screen of %d rows has %d lines", rows, n)
		}
	}
}
