package ingest

import (
	"context"
	"log/slog"
	"sync/atomic"

	"github.com/hotkey/hotkey/console/internal/store"
)

// maxQueuedMessages is how many messages' detections may wait for the database.
const maxQueuedMessages = 4

// A recorder writes detections as soon as they come. What arrives during one transaction goes into the next.
type recorder struct {
	store     *store.Store
	log       *slog.Logger
	queue     chan []store.Detection
	lastError atomic.Pointer[error] // nil if the last write succeeded
}

func newRecorder(history *store.Store, log *slog.Logger) *recorder {
	return &recorder{
		store: history,
		log:   log,
		queue: make(chan []store.Detection, maxQueuedMessages),
	}
}

// add waits if the queue is full.
func (r *recorder) add(detections []store.Detection) {
	if len(detections) > 0 {
		r.queue <- detections
	}
}

// close makes run return once all is written.
func (r *recorder) close() { close(r.queue) }

func (r *recorder) run() {
	for batch := range r.queue {
		waiting := len(r.queue)
		for range waiting {
			batch = append(batch, <-r.queue...)
		}
		r.write(batch)
	}
}

func (r *recorder) write(batch []store.Detection) {
	if err := r.store.AddDetections(context.Background(), batch); err != nil {
		r.lastError.Store(&err)
		r.log.Error("cannot store history; check the free space in --data-dir", "lost", len(batch), "error", err)
		return
	}
	r.lastError.Store(nil)
}
