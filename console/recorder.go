package console

import (
	"context"
	"log/slog"
	"sync/atomic"

	"github.com/hotkey/hotkey/console/internal/store"
)

// A recorder writes detections as soon as they come: what has arrived during
// one transaction makes the next. When it is behind, feeds wait, and the
// workers buffer or drop. So little is ever held here for a crash to lose.
type recorder struct {
	store   *store.Store
	log     *slog.Logger
	queue   chan []store.Detection
	failure atomic.Pointer[error] // of the last write
}

func newRecorder(s *store.Store, log *slog.Logger) *recorder {
	return &recorder{store: s, log: log, queue: make(chan []store.Detection, 4)}
}

func (r *recorder) add(detections []store.Detection) {
	if len(detections) > 0 {
		r.queue <- detections
	}
}

// close makes run return once all is written.
func (r *recorder) close() { close(r.queue) }

func (r *recorder) run() {
	for batch := range r.queue {
		for range len(r.queue) {
			batch = append(batch, <-r.queue...)
		}
		if err := r.store.AddDetections(context.Background(), batch); err != nil {
			r.failure.Store(&err)
			r.log.Error("cannot store history; check the free space in --data-dir", "lost", len(batch), "error", err)
		} else {
			r.failure.Store(nil)
		}
	}
}
