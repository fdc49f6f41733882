package proxy

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/pace"
)

// From the moment that the proxy stops listening until its successor does, the application has no Redis.
// So the proxy first waits for the work under way, while it still serves everyone, and then ends quickly.
const (
	// stopPoll is how often a stopping proxy looks at its sessions.
	stopPoll = 20 * time.Millisecond
	// cutAfter is how long clients have to finish once the proxy has stopped listening.
	cutAfter = 500 * time.Millisecond
)

func (p *Proxy) finishSessions() {
	p.stopping.Store(true)
	deadline := time.Now().Add(p.config.DrainTimeout)
	p.awaitWorkUnderWay(deadline)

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

// awaitWorkUnderWay returns once every session has finished what it is doing now, or at the deadline.
func (p *Proxy) awaitWorkUnderWay(deadline time.Time) {
	var unfinished []func() bool
	for s := range p.currentSessions() {
		if passed := s.Mark(); passed != nil {
			unfinished = append(unfinished, passed)
		}
	}
	p.log.Info("stopping, and serving until the commands under way have finished", "connections", len(unfinished))

	for len(unfinished) > 0 && time.Now().Before(deadline) {
		time.Sleep(min(stopPoll, time.Until(deadline)))
		unfinished = slices.DeleteFunc(unfinished, func(passed func() bool) bool { return passed() })
	}
}

// cutStuckClients waits for grace, and then keeps closing the sessions that are
// waiting for their clients, until the proxy has stopped.
func (p *Proxy) cutStuckClients(grace time.Duration) {
	for wait := grace; pace.Sleep(p.alive, wait) == nil; wait = stopPoll {
		p.stopDialling()
		for s := range p.currentSessions() {
			s.Cut()
		}
	}
}
