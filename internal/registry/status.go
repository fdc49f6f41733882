package registry

import (
	"cmp"
	"encoding/json"
	"maps"
	"net"
	"slices"
	"strconv"
	"time"
)

// StatusTTL is how long a worker's statistics outlive it.
const StatusTTL = 13 * time.Second

// A WorkerStatus is what a worker says of itself. Of JD's workers, only the
// fields that their statistics keys hold are known.
type WorkerStatus struct {
	Name             string      `json:"name"`
	Group            string      `json:"group"`
	Address          string      `json:"address"`
	Registered       bool        `json:"registered"`
	Version          string      `json:"version,omitempty"` // empty for JD's
	Started          time.Time   `json:"started,omitzero"`
	Clients          int         `json:"clients"`
	Keys             int         `json:"keys"`
	Reports          uint64      `json:"reports"`
	Frames           uint64      `json:"frames"`
	ReportsPerSecond float64     `json:"reports_per_second"`
	Memory           int64       `json:"memory_bytes"`
	MaxMemory        int64       `json:"max_memory_bytes"`
	Apps             []AppStatus `json:"apps"`
}

// An AppStatus is an app's share of one worker, or of all of them.
type AppStatus struct {
	Name             string  `json:"name"`
	Clients          int     `json:"clients"`
	Keys             int     `json:"keys"`
	HotKeys          int     `json:"hot_keys"`
	ReportsPerSecond float64 `json:"reports_per_second"`
	Memory           int64   `json:"memory_bytes"`
}

type jdTotals struct {
	Reports uint64 `json:"totalDealCount"`
	Frames  uint64 `json:"totalReceiveCount"`
}

// Values returns the keys by which a worker publishes s: JD's and our own.
func (s WorkerStatus) Values() map[string]string {
	values, tracked := map[string]string{}, map[string]int{}
	for _, app := range s.Apps {
		values[ClientCounts.Key(app.Name, s.Name)] = strconv.Itoa(app.Clients)
		tracked[app.Name] = app.Keys
	}
	values[KeysTracked.Key(s.Name, "")] = toJSON(tracked)
	values[Totals.Key(s.Name, "")] = toJSON(jdTotals{s.Reports, s.Frames})
	values[Statuses.Key(s.Name, "")] = toJSON(s)
	return values
}

func toJSON[T WorkerStatus | jdTotals | map[string]int | map[string]string](value T) string {
	data, _ := json.Marshal(value) // these types always encode
	return string(data)
}

// ClusterSources returns what DescribeWorkers needs.
func ClusterSources() []Source {
	return []Source{Workers.All(), ClientCounts.All(), KeysTracked.All(), Totals.All(), Statuses.All()}
}

// DescribeWorkers joins registrations and statistics, and sorts the workers
// by name. A value that cannot be read counts as absent.
func DescribeWorkers(entries []Entry) []WorkerStatus {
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

// DescribeApps sums each app over the workers, and lists the others given too, sorted by name.
func DescribeApps(workers []WorkerStatus, others []string) []AppStatus {
	all := WorkerStatus{Apps: []AppStatus{}}
	for _, name := range others {
		all.app(name)
	}
	for _, w := range workers {
		for _, part := range w.Apps {
			sum := all.app(part.Name)
			sum.Clients = max(sum.Clients, part.Clients) // every client connects to every worker
			sum.Keys += part.Keys
			sum.HotKeys += part.HotKeys
			sum.ReportsPerSecond += part.ReportsPerSecond
			sum.Memory += part.Memory
		}
	}
	slices.SortFunc(all.Apps, func(a, b AppStatus) int { return cmp.Compare(a.Name, b.Name) })
	return all.Apps
}
