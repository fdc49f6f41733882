package instance

import (
	"testing"
	"time"
)

func TestRenews(t *testing.T) {
	const s = time.Second
	// The lead is 11 s for an interval of 2 s, and 127 s for one of a minute.
	cases := map[string]struct {
		interval, hotFor, suppressedFor time.Duration
		want                            bool
	}{
		"just pushed":          {interval: 2 * s, hotFor: 60 * s, suppressedFor: 5 * s, want: false},
		"at the lead":          {interval: 2 * s, hotFor: 11 * s, suppressedFor: -44 * s, want: false},
		"within the lead":      {interval: 2 * s, hotFor: 11*s - 1, suppressedFor: -44 * s, want: true},
		"already cool":         {interval: 2 * s, hotFor: -s, suppressedFor: -56 * s, want: true},
		"too early to hold":    {interval: 2 * s, hotFor: 3 * s, suppressedFor: 2 * s, want: false},
		"one interval's worth": {interval: 2 * s, hotFor: 3 * s, suppressedFor: 2*s - 1, want: true},
		"at a long lead":       {interval: 60 * s, hotFor: 127 * s, suppressedFor: 0, want: false},
		"lead beyond the push": {interval: 60 * s, hotFor: 60 * s, suppressedFor: 5 * s, want: true},
	}
	for name, c := range cases {
		if got := renews(c.interval, c.hotFor, c.suppressedFor); got != c.want {
			t.Errorf("%s: renews(%v, %v, %v) = %v", name, c.interval, c.hotFor, c.suppressedFor, got)
		}
	}
}
