package worker

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/version"
)

const (
	publishEvery = 10 * time.Second
	// Of the apps without rules, only this many are published: enough to spot a misspelt name.
	maxUnruledPublished = 20
)

// publish writes the worker's statistics and its clients' hit counts to etcd:
// every 10 s, and within a second when clients come or go. It calls
// attempted after each attempt, whether or not that has succeeded.
func (w *Worker) publish(ctx context.Context, attempted func()) {
	claim := w.registry.NewClaim(registry.StatusTTL)
	defer func() { _ = claim.Release() }() // if that fails, the lease runs out
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()

	var (
		published time.Time
		clients   map[string]int
		last      reportCounts
	)
	for {
		due := time.Since(published) > publishEvery-time.Second/2 // ticks come a little early or late
		views := w.apps.views()
		current := clientsByApp(views)
		if due || !maps.Equal(current, clients) {
			clients = current
			published = time.Now()
			status, counts := w.status(views, last)
			last = counts
			w.writeStatus(ctx, claim, status)
			attempted()
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// clientsByApp counts the clients of each app that has any.
func clientsByApp(views []appView) map[string]int {
	clients := map[string]int{}
	for _, view := range views {
		if view.Clients > 0 {
			clients[view.Name] = view.Clients
		}
	}
	return clients
}

func (w *Worker) writeStatus(ctx context.Context, claim *registry.Claim, status registry.WorkerStatus) {
	err := errors.Join(claim.Renew(ctx, status.Values()), w.writeHits(ctx))
	if err == nil || ctx.Err() != nil {
		return
	}
	// While etcd cannot be followed either, the follower has already said so.
	if _, stale := w.follower.Stale(); stale == nil {
		w.log.Warn("cannot write statistics to etcd", "error", err)
	}
}

func (w *Worker) writeHits(ctx context.Context) (err error) {
	for _, a := range w.apps.all() {
		// They are taken even if they cannot be written: later, their time zone could not be told.
		hits := a.hits.Take()
		if err == nil {
			err = w.registry.PutHits(ctx, a.name, w.address, hits)
		}
	}
	return err
}

// reportCounts is how many reports there had been at some time. Two of them give rates.
type reportCounts struct {
	at    time.Duration
	total uint64
	byApp map[*stats]uint64
}

// status describes the worker, with its rates since last.
//
// Its clients are the sum of its apps', which leaves out a connection that has yet to name
// its app. Readers take a difference between the two for clients of an unpublished app.
func (w *Worker) status(views []appView, last reportCounts) (registry.WorkerStatus, reportCounts) {
	totals := w.totals()
	now := reportCounts{at: w.now(), total: totals.reports, byApp: map[*stats]uint64{}}
	seconds := (now.at - last.at).Seconds()
	s := registry.WorkerStatus{
		Name:             w.address,
		Group:            w.config.Group,
		Address:          w.address,
		Registered:       w.registered.Load(),
		Version:          version.String(),
		Started:          w.started,
		Reports:          totals.reports,
		Frames:           totals.frames,
		ReportsPerSecond: float64(now.total-last.total) / seconds,
		Memory:           w.arena.Used(),
		MaxMemory:        w.config.MaxMemory,
		Apps:             []registry.AppStatus{},
		Patterns:         true,
		Limits:           true,
	}

	refused := w.refusals.recent(now.at)
	s.Refused = refused[""]
	delete(refused, "")

	unruled := 0
	for _, view := range views {
		s.Clients += view.Clients
		if view.stats == w.apps.unruled {
			unruled++
			if unruled > maxUnruledPublished || view.Clients == 0 {
				continue
			}
		} else {
			now.byApp[view.stats] = view.stats.reports()
			view.ReportsPerSecond = float64(now.byApp[view.stats]-last.byApp[view.stats]) / seconds
		}
		view.UsesPerSecond = view.app.ranks.Rate(now.at)
		view.TotalUsesPerSecond = view.app.ranks.TotalRate(now.at)
		view.Refused = refused[view.Name]
		delete(refused, view.Name)
		s.Apps = append(s.Apps, view.AppStatus)
		s.Keys += view.Keys
	}
	for _, name := range slices.Sorted(maps.Keys(refused))[:min(len(refused), maxUnruledPublished)] {
		s.Apps = append(s.Apps, registry.AppStatus{Name: name, Refused: refused[name]})
	}
	return s, now
}
