package worker

import (
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
	"github.com/hotkey/hotkey/worker/internal/hitcount"
	"github.com/hotkey/hotkey/worker/internal/rank"
	"github.com/hotkey/hotkey/worker/internal/settings"
)

// An app is what the worker holds for an application that has connected.
type app struct {
	name        string
	policy      atomic.Pointer[policy]
	counter     *detect.Counter
	reader      *proto.UseReader
	broadcaster *broadcast.Broadcaster
	ranks       *rank.Table
	limiter     limiter
	floors      floorCache
	hits        hitcount.Sums

	// Guarded by apps.mu.
	connections int
	observers   int // how many of those are no clients
	lastUsed    time.Duration
	usage       detect.Usage
}

// A policy is what etcd says about an app, and where its metrics are counted.
// It is replaced and never changed, so loops read it without a lock.
type policy struct {
	settings.Policy
	stats  *stats
	roster *proto.Roster // the app's workers
}

func (w *Worker) newApp(name string, p *policy) *app {
	a := &app{name: name, counter: w.arena.NewCounter(), reader: proto.NewUseReader(name), ranks: rank.NewTable()}
	a.policy.Store(p)
	a.broadcaster = broadcast.New(broadcast.Config{
		App:       name,
		Loops:     len(w.loops),
		Memory:    w.pushMemory,
		Worker:    w.id,
		FirstDrop: uint64(w.now()) + 1, // no app has a drop a nanosecond
		Counts:    func() *broadcast.Counts { return &a.policy.Load().stats.pushes },
		Changed:   func(e broadcast.Event, at time.Time) { w.keyChanged(name, e, at) },
		Send: func(index int, batch broadcast.Batch, done func()) bool {
			l := w.loops[index]
			return l.do(func() {
				l.deliver(a, batch)
				done()
			})
		},
	})
	a.broadcaster.SetRules(p.Rules)
	return a
}

// keyChanged tells the console, and the log if it is switched on, that a key has turned hot or cool.
func (w *Worker) keyChanged(app string, e broadcast.Event, at time.Time) {
	hot := e.Action == broadcast.Hot
	if hot && w.logHotKeys.Load() {
		w.log.Info("hot key", "app", app, "key", e.Key, "type", e.Type, "count", e.Count, "rule", e.Rule.Name())
	}
	k := feed.Key{App: app, Time: at.UnixMilli(), Key: e.Key, Type: e.Type.String(), Remove: !hot}
	k.Count.Value = e.Count
	w.feeder.Add(k)
}

// owns says whether a frame or report that names this app, or none, may come from the app's connection.
func (a *app) owns(name []byte) bool { return string(name) == a.name || len(name) == 0 }

// queueDrop passes on a removal or an invalidation, and says whether there was room for it.
func (a *app) queueDrop(e broadcast.Event) bool {
	// The removal is queued before the suppression is lifted, so that the key's next push follows it.
	queued := a.broadcaster.QueueDrop(e)
	if e.Action != broadcast.Invalidate {
		a.counter.Forget([]byte(e.Key))
	}
	return queued
}
