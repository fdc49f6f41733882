package console

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hotkey/hotkey/console/internal/hot"
	"github.com/hotkey/hotkey/console/internal/lost"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/top"
)

// maxLiveApps is how many apps' rates the overview asks the workers for. The others' come from etcd.
const maxLiveApps = 32

// visibleCluster returns the cluster, with only the apps and workers that the account may see.
func (c *Console) visibleCluster(r *request) registry.Cluster {
	cluster := c.mirror.Cluster()
	cluster.Apps = slices.DeleteFunc(cluster.Apps, func(app registry.App) bool {
		return !r.account.CanView(app.Name)
	})

	cluster.Workers = slices.DeleteFunc(cluster.Workers, func(w registry.WorkerStatus) bool {
		return !r.canViewGroup(w.Group)
	})
	for i, w := range cluster.Workers {
		cluster.Workers[i].Apps = slices.DeleteFunc(w.Apps, func(app registry.AppStatus) bool {
			return !r.account.CanView(app.Name)
		})
	}
	return cluster
}

// canViewGroup relies on a worker group other than the default one having the name of the app that it serves.
func (r *request) canViewGroup(group string) bool {
	return group == registry.DefaultGroup || r.account.CanView(group)
}

// hotKeyCount chooses between the number of hot keys that the feed has listed and
// the number in the workers' statistics. The feed is fresher, and JD's workers give
// no number, so the statistics count only when the list is full.
func hotKeyCount(listed, fromWorkers int) int {
	if listed < hot.MaxKeys {
		return listed
	}
	return max(listed, fromWorkers)
}

// An appSummary is an app as the pages and the API show it.
type appSummary struct {
	registry.App
	State string `json:"state"`
	// UnnamedRefused is from a worker that serves the app, and that refuses connections before they name theirs.
	UnnamedRefused *registry.Refusals `json:"unnamed_refused,omitempty"`

	// These qualify UsesPerSecond.
	LowerBound bool `json:"lower_bound"`
	Estimated  bool `json:"estimated"`
	// TotalLowerBound also holds with workers of an older release, which count only keys with a rule.
	TotalLowerBound bool `json:"total_lower_bound"`
}

func (c *Console) summarize(app registry.App, workers []registry.WorkerStatus, listedHotKeys int) appSummary {
	s := appSummary{App: app}
	s.HotKeys = hotKeyCount(listedHotKeys, app.HotKeys)

	serving := c.mirror.Serving(app.Name)
	for _, w := range workers {
		if w.Refused != nil && slices.Contains(serving, w.Address) {
			s.UnnamedRefused = w.Refused
		}
	}
	s.State = s.state()
	return s
}

func (s appSummary) state() string {
	switch {
	case s.Refused != nil && s.Clients == 0:
		return "refused"
	case s.Faults > 0:
		return "broken rules"
	case s.Rules == 0:
		return "no rules"
	case s.Refused != nil:
		return "some refused"
	case s.Clients > 0:
		return "working"
	case s.UnnamedRefused != nil:
		return "perhaps refused"
	default:
		return "no clients"
	}
}

// setRate replaces the rate of the workers' statistics, which are up to 10 s old and do not tell what they lack.
func (s *appSummary) setRate(live top.List) {
	s.UsesPerSecond = live.UsesPerSecond
	s.TotalUsesPerSecond = live.Total.UsesPerSecond
	s.LowerBound = live.LowerBound || live.Partial
	s.TotalLowerBound = s.LowerBound || live.OlderWorkers
}

func (c *Console) apps(r *request) ([]appSummary, error) {
	cluster := c.visibleCluster(r)
	apps := make([]appSummary, len(cluster.Apps))
	var inUse []*appSummary
	for i, app := range cluster.Apps {
		apps[i] = c.summarize(app, cluster.Workers, len(c.hotKeys(app.Name)))
		if app.Clients > 0 {
			inUse = append(inUse, &apps[i])
		}
	}

	slices.SortStableFunc(inUse, func(a, b *appSummary) int {
		return cmp.Compare(b.TotalUsesPerSecond, a.TotalUsesPerSecond)
	})
	var asking sync.WaitGroup
	for i, app := range inUse {
		if i < maxLiveApps {
			asking.Go(func() { app.setRate(c.rank(r, app.Name, top.Query{Limit: 1})) })
		} else {
			app.Estimated = true
		}
	}
	asking.Wait()
	return apps, nil
}

// A workerSummary is a worker as the pages and the API show it. A lost one has no figures.
type workerSummary struct {
	registry.WorkerStatus
	State     string    `json:"state"`
	LostSince time.Time `json:"lost_since,omitzero"`
}

func (c *Console) workers(r *request) ([]workerSummary, error) {
	lostWorkers := c.lost.List(time.Now())
	workers := []workerSummary{}
	for _, w := range c.visibleCluster(r).Workers {
		// A dead worker's statistics outlive its registration by some seconds.
		isLost := slices.ContainsFunc(lostWorkers, func(l lost.Worker) bool { return l.Name == w.Name })
		if !isLost {
			workers = append(workers, workerSummary{WorkerStatus: w, State: w.State()})
		}
	}

	for _, w := range lostWorkers {
		if r.canViewGroup(w.Group) {
			status := registry.WorkerStatus{Name: w.Name, Group: w.Group, Address: w.Address, Apps: []registry.AppStatus{}}
			workers = append(workers, workerSummary{WorkerStatus: status, State: "lost", LostSince: w.Since.UTC()})
		}
	}
	slices.SortFunc(workers, func(a, b workerSummary) int { return cmp.Compare(a.Name, b.Name) })
	return workers, nil
}

type overviewPage struct {
	Apps    []appSummary
	Workers []workerSummary
}

// FirstWithoutRules names an app that has clients and waits for its first rule, or returns "".
func (p overviewPage) FirstWithoutRules() string {
	for _, app := range p.Apps {
		if app.State == "no rules" && app.Clients > 0 {
			return app.Name
		}
	}
	return ""
}

func (c *Console) overview(r *request) (overviewPage, error) {
	apps, err := c.apps(r)
	if err != nil {
		return overviewPage{}, err
	}
	workers, err := c.workers(r)
	return overviewPage{Apps: apps, Workers: workers}, err
}

// openApp leads to the rules of the app named in a form.
func (c *Console) openApp(r *request) error {
	name := strings.TrimSpace(r.FormValue("name"))
	if err := registry.CheckApp(name); err != nil {
		return invalid("%v", err)
	}
	r.redirect(appURL(name) + "/rules")
	return nil
}
