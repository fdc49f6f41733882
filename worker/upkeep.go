package worker

import (
	"context"
	"time"

	"github.com/hotkey/hotkey/worker/internal/rank"
)

const (
	inspectEvery = 250 * time.Millisecond
	sweepEvery   = time.Second
)

// runUpkeep does all that is due to the passing of time, until ctx ends.
func (w *Worker) runUpkeep(ctx context.Context) {
	inspections := time.NewTicker(inspectEvery)
	defer inspections.Stop()
	sweeps := time.NewTicker(sweepEvery)
	defer sweeps.Stop()
	rankTicks := time.NewTicker(rank.TickEvery)
	defer rankTicks.Stop()

	warned := false
	for {
		select {
		case <-ctx.Done():
			return
		case <-inspections.C:
			w.inspectLoops()
			w.renewPins()
		case <-rankTicks.C:
			w.tickRankings()
		case <-sweeps.C:
			w.apps.sweep(w.now())
			warned = w.warnOfMemory(warned)
		}
	}
}

func (w *Worker) renewPins() {
	if w.sealed.Load() {
		return
	}
	for _, a := range w.apps.all() {
		a.broadcaster.RenewPins(time.Now())
	}
}

func (w *Worker) inspectLoops() {
	for _, l := range w.loops {
		l.do(l.inspect)
	}
}

// warnOfMemory warns when counter memory passes 80%, and not again until it has
// been down to half. It returns the value of warned for the next call.
func (w *Worker) warnOfMemory(warned bool) bool {
	used := w.arena.Used()
	if warned {
		return used > w.config.MaxMemory/2
	}
	if used < w.config.MaxMemory/10*8 {
		return false
	}
	w.log.Warn("counter memory is over 80% full; when it is full the coldest keys are evicted, "+
		"so raise --max-memory or add workers", "used_bytes", used)
	return true
}
