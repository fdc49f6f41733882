package proxy

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// From the moment that the proxy stops listening until its successor does, the application has no Redis.
// So the proxy first waits for whatever is slow, while it still serves everyone, and then ends quickly.
const (
	// slowAfter is how long a session may take to finish what it is doing, without being waited for.
	slowAfter = 200 * time.Millisecond
	// cutAfter is how long clients have to finish once the proxy has stopped listening.
	cutAfter = 500 * time.Millisecond
)

func (p *Proxy) finishSessions() {
	p.stopping.Store(true)
	deadline := time.Now().Add(p.config.DrainTimeout)
	for time.Now().Before(deadline) && p.anySessionIsSlow(min(slowAfter, time.Until(deadline))) {
		p.log.Debug("waiting for slow commands or clients, and serving meanwhile")
	}

	p.mu.Lock() // so that no node's port is being opened
	p.drain()
	p.mu.Unlock()
	p.accepting.Wait()

	grace := min(cutAfter, p.config.DrainTimeout)
	p.running.Go(func() { p.cutStuckClients(grace) })
	timeout := time.AfterFunc(max(grace, time.Until(deadline)), func() {
		p.log.Warn("closing connections whose commands have not finished; --drain-timeout gives them longer",
			"connections", p.connections.Load())
		p.stop()
	})
	defer timeout.Stop()
	p.serving.Wait()
}

// anySessionIsSlow says whether some session takes longer than limit to finish what it is doing now.
func (p *Proxy) anySessionIsSlow(limit time.Duration) bool {
	var marks []func() bool
	for s := range p.currentSessions() {
		if passed := s.Mark(); passed != nil {
			marks = append(marks, passed)
		}
	}
	if len(marks) == 0 {
		return false
	}

	time.Sleep(limit)
	return slices.ContainsFunc(marks, func(passed func() bool) bool { return !passed() })
}

// cutStuckClients closes the sessions that wait for their clients, from the end of grace until the proxy has stopped.
func (p *Proxy) cutStuckClients(grace time.Duration) {
	for wait := grace; upstream.Pause(p.alive, wait); wait = slowAfter {
		p.stopDialling()
		for s := range p.currentSessions() {
			s.Cut()
		}
	}
}
