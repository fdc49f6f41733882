package worker

import (
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

const (
	// A refusal is shown for this long, and at most twice as long.
	refusalPeriod = 15 * time.Second
	// maxRefusedApps bounds the names that are kept, as anyone can make one up.
	maxRefusedApps = 100
)

// refusals remembers the connections that were lately turned away, so that an app
// whose clients are all refused does not look like one that has none.
type refusals struct {
	mu        sync.Mutex
	periods   [2]map[string]registry.Refusals // this one and the last, by app; "" is for those that named none
	periodEnd time.Duration
}

// isRefusal says whether a connection that ends for r was not let in.
func (r reason) isRefusal() bool {
	switch r {
	case notAllowed, tooManyConnections, tooManyApps, badAppName, wrongGroup, badToken:
		return true
	default:
		return false
	}
}

func (rs *refusals) add(app string, why reason, now time.Duration) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.advance(now)
	current := rs.periods[0]
	r, found := current[app]
	if !found && len(current) >= maxRefusedApps {
		return
	}
	r.Connections++
	r.Reason, r.Advice = why.describe()
	current[app] = r
}

func (rs *refusals) advance(now time.Duration) {
	if now < rs.periodEnd {
		return
	}
	if now >= rs.periodEnd+refusalPeriod {
		rs.periods[0] = nil
	}
	rs.periods = [2]map[string]registry.Refusals{{}, rs.periods[0]}
	rs.periodEnd = now + refusalPeriod
}

// recent returns the refusals by app.
func (rs *refusals) recent(now time.Duration) map[string]*registry.Refusals {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.advance(now)
	byApp := map[string]*registry.Refusals{}
	for _, period := range slices.Backward(rs.periods[:]) {
		for app, r := range period {
			if earlier := byApp[app]; earlier != nil {
				r.Connections += earlier.Connections
			}
			byApp[app] = &r
		}
	}
	return byApp
}
