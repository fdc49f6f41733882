package ingest

import (
	"context"
	"slices"

	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

// The reasons why a worker is missing from a list.
const (
	reasonLate    = "it did not answer in time"
	reasonUnknown = "it is not connected to this console, or it is JD's or too old to rank keys"
	reasonBusy    = "the console has too many different queries at once; try again"
)

// Rank returns an app's busiest keys now. It takes a second at most, and its figures may be shared
// with calls of the last half second. workers has the addresses of those that serve the app, and
// any of them that gives no answer is listed as missing. The caller may change the list.
func (r *Receiver) Rank(ctx context.Context, app string, q top.Query, workers []string) top.List {
	q = bounded(q)
	asked := r.asker.askShared(app, q)
	if asked == nil {
		return emptyList(q, workers, reasonBusy)
	}
	if !asked.wait(ctx) {
		return emptyList(q, workers, reasonLate)
	}
	return asked.list(asked.missing(workers))
}

// missing returns those of workers that have not answered a question that is done.
func (q *question) missing(workers []string) []top.Missing {
	var missing []top.Missing
	for _, worker := range workers {
		switch {
		case q.rankings[worker] != nil:
		case slices.Contains(q.unanswered, worker):
			missing = append(missing, top.Missing{Worker: worker, Reason: reasonLate})
		default:
			missing = append(missing, top.Missing{Worker: worker, Reason: reasonUnknown})
		}
	}
	return missing
}

// bounded keeps a question within a frame. Text that is too long for a key matches nothing, also once it is cut.
func bounded(q top.Query) top.Query {
	const tooLong = proto.MaxKey + 1
	q.Prefix = q.Prefix[:min(len(q.Prefix), tooLong)]
	q.Key = q.Key[:min(len(q.Key), tooLong)]
	q.Limit = min(max(q.Limit, 1), top.MaxKeys)
	return q
}

// emptyList returns a list from which all workers are missing.
func emptyList(q top.Query, workers []string, reason string) top.List {
	var missing []top.Missing
	for _, worker := range workers {
		missing = append(missing, top.Missing{Worker: worker, Reason: reason})
	}
	return top.Join(q, nil, missing)
}
