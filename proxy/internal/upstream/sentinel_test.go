package upstream

import (
	"testing"
	"time"
)

func TestChooseMaster(t *testing.T) {
	now := time.Now()
	longAgo := now.Add(-opinionLasts)
	for _, c := range []struct {
		name     string
		opinions []opinion
		want     string
	}{
		{"no sentinel has answered", []opinion{{}, {}}, "current"},
		{"the highest epoch beats a majority", []opinion{{"current", 1, now}, {"new", 2, now}, {"current", 1, now}}, "new"},
		{"a tie moves nothing", []opinion{{"a", 1, now}, {"current", 1, now}, {"b", 1, now}}, "current"},
		{"a silent sentinel still counts", []opinion{{"current", 2, longAgo.Add(1)}, {"old", 1, now}}, "current"},
		{"but not for good", []opinion{{"current", 2, longAgo}, {"rebuilt", 0, now}}, "rebuilt"},
	} {
		if got := chooseMaster(c.opinions, "current", now); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}
