package worker

import (
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// An app is what the worker holds for an application that has connected.
type app struct {
	name    string
	policy  atomic.Pointer[policy]
	counter *detect.Counter
	group   *group
	hits    *hitCounts

	// Guarded by apps.mu.
	connections int
	lastUsed    time.Duration
	usage       detect.Usage
}

// A policy is what etcd says about an app. It is replaced, never changed.
type policy struct {
	rules   *rules.Set // nil if it has none
	ignored map[string]bool
	lock    *registry.Lock
	stats   *stats
}

func (as *apps) newApp(name string) *app {
	w := as.worker
	a := &app{name: name, counter: w.arena.NewCounter(), hits: new(hitCounts)}
	a.group = &group{
		app: name, members: make([]int, len(w.loops)), batch: proto.NewBatch(proto.Type_PUSH, ""),
		queued: share{budget: &as.queueBudget}, hot: hotSet{share: share{budget: &as.hotBudget}},
		stats: func() *stats { return a.policy.Load().stats },
		send: func(index int, number uint64, frames []byte, done func()) bool {
			l := w.loops[index]
			return l.do(func() { l.deliver(a, number, frames); done() })
		},
		pushed: func(e event, at time.Time) {
			if e.action == heat && w.logHotKeys.Load() {
				w.log.Info("hot key", "app", name, "key", e.key, "type", e.kind, "count", e.count, "rule", e.rule.Key)
			}
			w.feed.add(name, e, at)
		},
	}
	a.policy.Store(as.policyOf(name))
	return a
}

// owns says whether a frame or report that names this app, or none, may come from the app's connection.
func (a *app) owns(name []byte) bool { return string(name) == a.name || len(name) == 0 }

// remove passes on a removal or an invalidation, and says whether there was room for it.
func (a *app) remove(e event) bool {
	// In this order, a push that follows the lifted suppression also follows the removal.
	queued := a.group.remove(e)
	if e.action != invalidate {
		a.counter.Forget([]byte(e.key))
	}
	return queued
}
