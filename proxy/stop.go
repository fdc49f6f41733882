package proxy

import (
	"time"

	"github.com/hotkey/hotkey/proxy/internal/session"
)

// From the moment that the proxy stops listening until its successor does, the application has no Redis.
// So the proxy waits for slow commands first, while it still serves everyone, and then ends quickly.
const (
	// stalledAfter is how long a session may go without a reply before it is worth waiting for.
	stalledAfter = 200 * time.Millisecond
	// cutAfter is how long sessions have to end once the proxy has stopped listening.
	cutAfter = 500 * time.Millisecond
)

func (p *Proxy) finishSessions() {
	p.stopping.Store(true)
	deadline := time.Now().Add(p.config.DrainTimeout)
	p.awaitSlowSessions(deadline)

	p.mu.Lock() // so that no node's port is being opened
	p.drain()
	p.mu.Unlock()
	p.accepting.Wait()

	grace := min(cutAfter, p.config.DrainTimeout)
	defer time.AfterFunc(grace, func() {
		p.log.Warn("closing connections whose commands have not finished; --drain-timeout gives them longer",
			"connections", p.connections.Load())
		p.cut()
	}).Stop()
	// What a cut spares waits only for Redis.
	defer time.AfterFunc(max(grace, time.Until(deadline)), p.stop).Stop()
	p.serving.Wait()
}

// awaitSlowSessions returns once every session with something unfinished is making progress.
func (p *Proxy) awaitSlowSessions(deadline time.Time) {
	for time.Now().Before(deadline) {
		unfinished := map[*session.Session]uint64{}
		for s := range p.currentSessions() {
			if replies, waiting := s.Progress(); waiting {
				unfinished[s] = replies
			}
		}
		if len(unfinished) == 0 {
			return
		}

		time.Sleep(min(stalledAfter, time.Until(deadline)))
		if !anyStalled(unfinished) {
			return
		}
	}
}

func anyStalled(earlier map[*session.Session]uint64) bool {
	for s, before := range earlier {
		if replies, waiting := s.Progress(); waiting && replies == before {
			return true
		}
	}
	return false
}
