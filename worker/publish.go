package worker

import (
	"cmp"
	"context"
	"errors"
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
// every 10 s, and within a second when clients come or go.
func (w *Worker) publish(ctx context.Context) {
	claim := w.registry.NewClaim(registry.StatusTTL)
	defer func() { _ = claim.Release() }() // if that fails, the lease runs out
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	var (
		published   time.Time
		connections int64
		rates       = rates{}
	)
	for {
		if n := w.connections.Load(); n != connections || time.Since(published) > publishEvery-time.Second/2 {
			connections, published = n, time.Now()
			err := errors.Join(claim.Renew(ctx, w.status(&rates).Values()), w.publishHits(ctx))
			if _, stale := w.follower.Stale(); err != nil && stale == nil && ctx.Err() == nil {
				w.log.Warn("cannot write statistics to etcd", "error", err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (w *Worker) publishHits(ctx context.Context) (err error) {
	for _, a := range w.apps.all() {
		// They are taken even if they cannot be written: later, their time zone could not be told.
		if hits := a.hits.take(); err == nil {
			err = w.registry.PutHits(ctx, a.name, w.address, hits)
		}
	}
	return err
}

// rates remembers the report counts at the last status.
type rates struct {
	at    time.Duration
	total uint64
	byApp map[*stats]uint64
}

func (w *Worker) status(last *rates) registry.WorkerStatus {
	now := rates{w.now(), w.total(func(l *loop) uint64 { return l.reports.Load() }), map[*stats]uint64{}}
	seconds := (now.at - last.at).Seconds()
	s := registry.WorkerStatus{
		Name: w.address, Group: w.config.Group, Address: w.address, Registered: w.registered.Load(),
		Version: version.String(), Started: w.started, Clients: int(w.connections.Load()),
		Reports: now.total, Frames: w.total(func(l *loop) uint64 { return l.frames.Load() }),
		ReportsPerSecond: float64(now.total-last.total) / seconds,
		Memory:           w.arena.Used(), MaxMemory: w.config.MaxMemory, Apps: []registry.AppStatus{},
	}
	unruled := 0
	for _, view := range w.apps.views() {
		if view.stats == w.apps.unruled {
			if unruled++; unruled > maxUnruledPublished || view.Clients == 0 {
				continue
			}
		} else {
			now.byApp[view.stats] = view.stats.reports()
			view.ReportsPerSecond = float64(now.byApp[view.stats]-last.byApp[view.stats]) / seconds
		}
		s.Apps, s.Keys = append(s.Apps, view.AppStatus), s.Keys+view.Keys
	}
	*last = now
	return s
}

// An appView is an app at one moment.
type appView struct {
	registry.AppStatus
	stats *stats
}

// views describes the apps that have connected, by name.
func (as *apps) views() (views []appView) {
	as.mu.Lock()
	defer as.mu.Unlock()
	for name, a := range as.byName {
		hot, _ := a.group.state()
		views = append(views, appView{
			registry.AppStatus{Name: name, Clients: a.connections, Keys: a.usage.Keys, HotKeys: hot, Memory: a.usage.Bytes},
			a.policy.Load().stats,
		})
	}
	slices.SortFunc(views, func(a, b appView) int { return cmp.Compare(a.Name, b.Name) })
	return views
}
