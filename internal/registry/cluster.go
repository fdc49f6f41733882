package registry

import (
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

// An App is the status of an app that has rules or clients, summed over the workers.
type App struct {
	AppStatus
	Rules  int `json:"rules"`
	Faults int `json:"rule_faults"`
}

// ClusterSources returns what Describe needs.
func ClusterSources() []Source {
	return []Source{Workers.All(), Rules.All(), ClientCounts.All(), KeysTracked.All(), Totals.All(), Statuses.All()}
}

// Describe builds a Cluster from the entries of ClusterSources.
func Describe(entries []Entry) Cluster {
	workers := describeWorkers(entries)
	return Cluster{Workers: workers, Apps: describeApps(entries, workers)}
}

// describeApps joins each app's rules with its statistics from every worker, and sorts the apps by name.
func describeApps(entries []Entry, workers []WorkerStatus) []App {
	apps := map[string]App{}
	for _, e := range entries {
		if e.Kind == Rules {
			list, faults := rules.Load([]byte(e.Value), nil)
			apps[e.Scope] = App{
				AppStatus: AppStatus{Name: e.Scope},
				Rules:     len(list),
				Faults:    len(faults),
			}
		}
	}

	for _, w := range workers {
		for _, share := range w.Apps {
			sum := apps[share.Name]
			sum.Name = share.Name
			sum.Clients = max(sum.Clients, share.Clients) // every client connects to every worker
			sum.Keys += share.Keys
			sum.HotKeys += share.HotKeys
			sum.ReportsPerSecond += share.ReportsPerSecond
			sum.Memory += share.Memory
			sum.UsesPerSecond += share.UsesPerSecond
			sum.TotalUsesPerSecond += max(share.TotalUsesPerSecond, share.UsesPerSecond) // older workers have no total
			if share.Refused != nil && (sum.Refused == nil || share.Refused.Connections > sum.Refused.Connections) {
				sum.Refused = share.Refused // every client tries every worker
			}
			apps[share.Name] = sum
		}
	}

	list := make([]App, 0, len(apps))
	for _, name := range slices.Sorted(maps.Keys(apps)) {
		list = append(list, apps[name])
	}
	return list
}

// describeWorkers joins registrations and statistics, and sorts the workers
// by name. A value that cannot be read counts as absent.
func describeWorkers(entries []Entry) []WorkerStatus {
	workers := readStatuses(entries)

	// JD's workers register by host name, but may publish statistics by IP address.
	nameByHost := map[string]string{}
	for _, e := range entries {
		if e.Kind != Workers {
			continue
		}
		w := workers[e.Name]
		if w == nil {
			w = &WorkerStatus{Name: e.Name, Apps: []AppStatus{}}
			workers[e.Name] = w
		}
		w.Group = e.Scope
		w.Address = e.Value
		w.Registered = true

		host, _, err := net.SplitHostPort(e.Value)
		if err == nil && w.isJD() {
			nameByHost[host] = e.Name
		}
	}

	for _, e := range entries {
		publisher := e.Scope
		if e.Kind == ClientCounts {
			publisher = e.Name
		}
		w := workers[publisher]
		if w == nil {
			w = workers[nameByHost[publisher]]
		}
		if w != nil && w.isJD() {
			w.noteJD(e)
		}
	}

	list := make([]WorkerStatus, 0, len(workers))
	for _, name := range slices.Sorted(maps.Keys(workers)) {
		list = append(list, *workers[name])
	}
	return list
}

// readStatuses returns what our own workers say of themselves, by name.
func readStatuses(entries []Entry) map[string]*WorkerStatus {
	workers := map[string]*WorkerStatus{}
	for _, e := range entries {
		if e.Kind != Statuses {
			continue
		}
		w := new(WorkerStatus)
		if err := json.Unmarshal([]byte(e.Value), w); err != nil {
			continue
		}
		w.Name = e.Scope
		w.Registered = false // only an entry of Workers proves registration
		workers[e.Scope] = w
	}
	return workers
}

// isJD says whether this is one of JD's workers, which publish no version.
func (s *WorkerStatus) isJD() bool { return s.Version == "" }

// noteJD copies an entry's figures into s, if the entry is one of JD's statistics.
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
		s.Reports = totals.Reports
		s.Frames = totals.Frames
	}
}

// app returns the app's statistics on this worker, and adds them if they are missing.
func (s *WorkerStatus) app(name string) *AppStatus {
	i := slices.IndexFunc(s.Apps, func(a AppStatus) bool { return a.Name == name })
	if i < 0 {
		i = len(s.Apps)
		s.Apps = append(s.Apps, AppStatus{Name: name})
	}
	return &s.Apps[i]
}
