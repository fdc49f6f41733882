package delay

import (
	"testing"
	"time"
)

func TestDelayIsJudgedAgainstTheClientsOwnClock(t *testing.T) {
	const clock = 1_800_000_000 // the client's, in seconds, when ours is 0
	var filter Filter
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
		filter.Advance(time.Duration(step.arrive * float64(time.Second)))
		if got := filter.Late(clock*1000 + int64(step.sent*1000)); got != step.late {
			t.Errorf("%s: late is %v", step.what, got)
		}
	}
}
