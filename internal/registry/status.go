package registry

import (
	"encoding/json"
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
	// Refused is for connections that were turned away before they could name their app.
	Refused *Refusals `json:"refused,omitempty"`
	// Patterns says that the worker honours rules with "match" or "threshold: never".
	Patterns bool `json:"patterns,omitempty"`
	// Limits says that the worker holds keys to their rate limits.
	Limits bool `json:"limits,omitempty"`
}

// State says in a word whether clients are sent to the worker.
func (s WorkerStatus) State() string {
	if s.Registered {
		return "serving"
	}
	return "unlisted"
}

// An AppStatus is an app's statistics on one worker, or summed over all workers.
type AppStatus struct {
	Name             string  `json:"name"`
	Clients          int     `json:"clients"`
	Keys             int     `json:"keys"`
	HotKeys          int     `json:"hot_keys"`
	ReportsPerSecond float64 `json:"reports_per_second"`
	Memory           int64   `json:"memory_bytes"`
	// UsesPerSecond counts uses of keys with a rule. One report may stand for thousands of uses.
	UsesPerSecond float64 `json:"uses_per_second"`
	// TotalUsesPerSecond also counts the uses of keys without a rule, as far as the clients tell of them.
	TotalUsesPerSecond float64   `json:"total_uses_per_second"`
	Refused            *Refusals `json:"refused,omitempty"`
}

// Refusals describes the connections that were turned away in the last half minute.
type Refusals struct {
	Connections int    `json:"connections"` // attempts, of which each client makes many
	Reason      string `json:"reason"`      // of the latest refusal, as labelled in the metric of disconnects
	Advice      string `json:"advice"`
}

type jdTotals struct {
	Reports uint64 `json:"totalDealCount"`
	Frames  uint64 `json:"totalReceiveCount"`
}

// Values returns the keys by which a worker publishes s: JD's and our own.
func (s WorkerStatus) Values() map[string]string {
	values := map[string]string{}
	tracked := map[string]int{}
	for _, app := range s.Apps {
		values[ClientCounts.Key(app.Name, s.Name)] = strconv.Itoa(app.Clients)
		tracked[app.Name] = app.Keys
	}
	values[KeysTracked.Key(s.Name, "")] = toJSON(tracked)
	values[Totals.Key(s.Name, "")] = toJSON(jdTotals{Reports: s.Reports, Frames: s.Frames})
	values[Statuses.Key(s.Name, "")] = toJSON(s)
	return values
}

func toJSON[T WorkerStatus | jdTotals | map[string]int | map[string]string](value T) string {
	data, _ := json.Marshal(value) // these types always encode
	return string(data)
}
