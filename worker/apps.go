package worker

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/worker/internal/settings"
)

// An app with no connections and nothing hot is forgotten after this long.
const forgetAfter = 5 * time.Minute

// apps holds the apps that have connected, and the settings of all that etcd knows.
type apps struct {
	worker  *Worker
	unruled *stats // shared by the apps without stored rules, as anyone can make up a name

	mu        sync.Mutex
	byName    map[string]*app
	settings  *settings.Store
	roster    registry.Roster
	lostRules map[string]bool   // apps that had rules while they were connected, and have none now
	stats     map[string]*stats // of each app that has stored rules, good or bad
}

func newApps(w *Worker) *apps {
	return &apps{
		worker:    w,
		unruled:   newStats(w.config.Loops),
		byName:    map[string]*app{},
		settings:  settings.NewStore(w.config.Group),
		lostRules: map[string]bool{},
		stats:     map[string]*stats{},
	}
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
	if !as.settings.Admits(name, token) {
		return nil, badToken
	}
	a := as.byName[name]
	if a == nil {
		p := as.policyOf(name)
		if p.Rules == nil && !as.makeRoom() {
			return nil, tooManyApps
		}
		a = as.worker.newApp(name, p)
		for key := range as.settings.Pins(name) {
			a.broadcaster.SetPinned(key, true)
		}
		as.byName[name] = a
	}
	a.connections++
	return a, noFault
}

// makeRoom says whether one more app without rules fits. If need be, it forgets an idle one.
func (as *apps) makeRoom() bool {
	var idle *app
	unruled := 0
	for _, a := range as.byName {
		if a.policy.Load().Rules != nil {
			continue
		}
		unruled++
		if a.connections == 0 {
			idle = a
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
	delete(as.lostRules, a.name)
	a.counter.Close()
	a.broadcaster.Close()
}

func (as *apps) leave(a *app) {
	as.mu.Lock()
	defer as.mu.Unlock()
	a.connections--
	a.lastUsed = as.worker.now()
}

func (as *apps) countObserver(a *app, n int) {
	as.mu.Lock()
	defer as.mu.Unlock()
	a.observers += n
}

// named returns an app that has connected, or nil.
func (as *apps) named(name string) *app {
	as.mu.Lock()
	defer as.mu.Unlock()
	return as.byName[name]
}

func (as *apps) all() []*app {
	as.mu.Lock()
	defer as.mu.Unlock()
	return slices.Collect(maps.Values(as.byName))
}

// sending says whether any app has pushes that are not yet written.
func (as *apps) sending() bool {
	return slices.ContainsFunc(as.all(), func(a *app) bool { return a.broadcaster.Sending() })
}

// sweep drops what has expired, and notes what each app uses.
func (as *apps) sweep(now time.Duration) {
	for _, a := range as.all() {
		as.sweepApp(a, now)
	}
}

func (as *apps) sweepApp(a *app, now time.Duration) {
	usage := a.counter.Sweep(now)
	a.broadcaster.Expire(as.worker.started.Add(now))
	hasPushes := a.broadcaster.HotCount() > 0 || a.broadcaster.Sending()

	as.mu.Lock()
	defer as.mu.Unlock()
	a.policy.Load().stats.evicted.Add(usage.Evicted - a.usage.Evicted)
	a.usage = usage
	switch {
	case as.byName[a.name] != a: // makeRoom has forgotten it meanwhile
	case a.connections > 0 || hasPushes:
		a.lastUsed = now
	case now-a.lastUsed >= forgetAfter:
		as.forget(a)
	}
}

// An appView is an app at one moment.
type appView struct {
	registry.AppStatus
	app       *app
	stats     *stats
	lostRules bool
}

// views describes the apps that have connected, sorted by name.
func (as *apps) views() (views []appView) {
	as.mu.Lock()
	defer as.mu.Unlock()
	for name, a := range as.byName {
		status := registry.AppStatus{
			Name:    name,
			Clients: a.connections - a.observers,
			Keys:    a.usage.Keys,
			HotKeys: a.broadcaster.HotCount(),
			Memory:  a.usage.Bytes,
		}
		views = append(views, appView{AppStatus: status, app: a, stats: a.policy.Load().stats, lostRules: as.lostRules[name]})
	}
	slices.SortFunc(views, func(a, b appView) int { return cmp.Compare(a.Name, b.Name) })
	return views
}
