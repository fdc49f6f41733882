package worker

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

// An app with no connections and nothing hot is forgotten after this long.
const forgetAfter = 5 * time.Minute

// apps holds the apps that have connected, and the settings of all that etcd knows.
type apps struct {
	worker                 *Worker
	queueBudget, hotBudget budget

	mu       sync.Mutex
	byName   map[string]*app
	settings map[string]*settings
	unruled  *stats // shared by apps without rules, as anyone can make up a name
}

func newApps(w *Worker) *apps {
	as := &apps{worker: w, byName: map[string]*app{}, settings: map[string]*settings{}, unruled: newStats(w.config.Loops)}
	as.queueBudget.free.Store(w.config.MaxHotMemory)
	as.hotBudget.free.Store(w.config.MaxHotMemory)
	return as
}

// join admits a connection to an app, or says why not.
func (as *apps) join(name string, token registry.TokenHash) (*app, reason) {
	if registry.CheckApp(name) != nil {
		return nil, badAppName
	}
	if group := as.worker.config.Group; group != registry.DefaultGroup && name != group {
		return nil, wrongGroup
	}
	as.mu.Lock()
	defer as.mu.Unlock()
	s := as.settings[name]
	if s != nil && !s.lock.Admits(token) {
		return nil, badToken
	}
	a := as.byName[name]
	if a == nil {
		if (s == nil || s.rules == nil) && !as.makeRoom() {
			return nil, tooManyApps
		}
		a = as.newApp(name)
		as.byName[name] = a
	}
	a.connections++
	return a, noFault
}

// makeRoom sees to it that one more app without rules fits, if need be by forgetting an idle one.
func (as *apps) makeRoom() bool {
	var idle *app
	unruled := 0
	for _, a := range as.byName {
		if a.policy.Load().rules == nil {
			if unruled++; a.connections == 0 {
				idle = a
			}
		}
	}
	if unruled >= as.worker.config.MaxApps && idle != nil {
		as.forget(idle)
		unruled--
	}
	return unruled < as.worker.config.MaxApps
}

func (as *apps) forget(a *app) {
	delete(as.byName, a.name)
	a.counter.Close()
	a.group.withHot(func(s *hotSet) { s.follow(nil) })
}

func (as *apps) leave(a *app) {
	as.mu.Lock()
	defer as.mu.Unlock()
	a.connections--
	a.lastUsed = as.worker.now()
}

func (as *apps) all() []*app {
	as.mu.Lock()
	defer as.mu.Unlock()
	return slices.Collect(maps.Values(as.byName))
}

func (as *apps) allSent() bool {
	return !slices.ContainsFunc(as.all(), func(a *app) bool {
		_, sending := a.group.state()
		return sending
	})
}

// sweep drops what has expired, and notes what each app uses.
func (as *apps) sweep(now time.Duration) {
	for _, a := range as.all() {
		usage := a.counter.Sweep(now)
		a.group.withHot(func(s *hotSet) { s.expire(as.worker.started.Add(now)) })
		hot, sending := a.group.state()
		as.mu.Lock()
		a.policy.Load().stats.evicted.Add(usage.Evicted - a.usage.Evicted)
		if a.usage = usage; a.connections > 0 || hot > 0 || sending {
			a.lastUsed = now
		} else if now-a.lastUsed >= forgetAfter && as.byName[a.name] == a {
			as.forget(a)
		}
		as.mu.Unlock()
	}
}
