package registry

import (
	"cmp"
	"encoding/json"
	"maps"
	"net"
	"slices"
	"strconv"

	"github.com/hotkey/hotkey/rules"
)

// A Cluster is all workers and apps, each sorted by name.
type Cluster struct {
	Workers []WorkerStatus `json:"workers"`
	Apps    []App          `json:"apps"`
}

// An App is one that has rules or clients, summed over the workers.
type App struct {
	AppStatus
	Rules  int `json:"rules"`
	Faults int `json:"rule_faults"`
}

// ClusterSources returns what Describe needs.
func ClusterSources() []Source {
	return []Source{Workers.All(), Rules.All(), ClientCounts.All(), KeysTracked.All(), Totals.All(), Statuses.All()}
}

// Describe makes sense of the entries of ClusterSources.
func Describe(entries []Entry) Cluster {
	c, apps := Cluster{Workers: describeWorkers(entries), Apps: []App{}}, map[string]App{}
	for _, e := range entries {
		if e.Kind == Rules {
			list, faults := rules.Load([]byte(e.Value), nil)
			apps[e.Scope] = App{AppStatus{Name: e.Scope}, len(list), len(faults)}
		}
	}
	for _, w := range c.Workers {
		for _, part := range w.Apps {
			sum := apps[part.Name]
			sum.Name, sum.Clients = part.Name, max(sum.Clients, part.Clients) // every client connects to every worker
			sum.Keys += part.Keys
			sum.HotKeys += part.HotKeys
			sum.ReportsPerSecond += part.ReportsPerSecond
			sum.Memory += part.Memory
			apps[part.Name] = sum
		}
	}
	for _, name := range slices.Sorted(maps.Keys(apps)) {
		c.Apps = append(c.Apps, apps[name])
	}
	return c
}

// describeWorkers joins registrations and statistics, and sorts the workers
// by name. A value that cannot be read counts as absent.
func describeWorkers(entries []Entry) []WorkerStatus {
	workers := map[string]*WorkerStatus{}
	for _, e := range entries {
		if w := new(WorkerStatus); e.Kind == Statuses && json.Unmarshal([]byte(e.Value), w) == nil {
			w.Name, w.Registered = e.Scope, false
			workers[e.Scope] = w
		}
	}
	named := func(name string) *WorkerStatus {
		if workers[name] == nil {
			workers[name] = &WorkerStatus{Name: name, Apps: []AppStatus{}}
		}
		return workers[name]
	}
	hosts := map[string]string{} // JD's workers register by host name, but may publish by IP address
	for _, e := range entries {
		if e.Kind == Workers {
			w := named(e.Name)
			w.Group, w.Address, w.Registered = e.Scope, e.Value, true
			if host, _, err := net.SplitHostPort(e.Value); err == nil && w.Version == "" {
				hosts[host] = e.Name
			}
		}
	}
	for _, e := range entries {
		name := e.Scope
		if e.Kind == ClientCounts {
			name = e.Name
		}
		if w := cmp.Or(workers[name], workers[hosts[name]]); w != nil && w.Version == "" {
			w.noteJD(e)
		}
	}
	list := make([]WorkerStatus, 0, len(workers))
	for _, name := range slices.Sorted(maps.Keys(workers)) {
		list = append(list, *workers[name])
	}
	return list
}

func (s *WorkerStatus) noteJD(e Entry) {
	switch e.Kind {
	case ClientCounts:
		n, _ := strconv.Atoi(e.Value)
		s.app(e.Scope).Clients = n
		s.Clients += n
	case KeysTracked:
		var tracked map[string]int
		_ = json.Unmarshal([]byte(e.Value), &tracked)
		for _, name := range slices.Sorted(maps.Keys(tracked)) {
			s.app(name).Keys = tracked[name]
			s.Keys += tracked[name]
		}
	case Totals:
		var totals jdTotals
		_ = json.Unmarshal([]byte(e.Value), &totals)
		s.Reports, s.Frames = totals.Reports, totals.Frames
	}
}

func (s *WorkerStatus) app(name string) *AppStatus {
	i := slices.IndexFunc(s.Apps, func(a AppStatus) bool { return a.Name == name })
	if i < 0 {
		i, s.Apps = len(s.Apps), append(s.Apps, AppStatus{Name: name})
	}
	return &s.Apps[i]
}
