package worker

import "time"

const (
	drainPoll = 20 * time.Millisecond
	// drainQuiet is longer than a Java client's pause between reports.
	drainQuiet = 750 * time.Millisecond
	// flushTimeout is how long the last pushes have to leave.
	flushTimeout = time.Second
)

// drain waits until reports have stopped coming, and then for the last pushes to leave.
func (w *Worker) drain() {
	var reports uint64
	lastReport := time.Now()
	waitUntil(w.config.DrainTimeout, func() bool {
		if n := w.totals().reports; n != reports {
			reports = n
			lastReport = time.Now()
		}
		return w.connections.Load() == 0 || time.Since(lastReport) >= drainQuiet
	})
	waitUntil(flushTimeout, func() bool { return !w.apps.sending() && w.totals().stalled == 0 })
}

// waitUntil polls done until it holds or timeout has passed.
func waitUntil(timeout time.Duration, done func() bool) {
	deadline := time.Now().Add(timeout)
	for time.Now().Before(deadline) && !done() {
		time.Sleep(drainPoll)
	}
}
