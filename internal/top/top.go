// Package top joins the workers' rankings into one list of an app's busiest keys,
// for the command line and the console. It does no I/O.
package top

import "github.com/hotkey/hotkey/proto"

const (
	// MaxKeys is the longest list that can be asked for.
	MaxKeys = 500
	// MaxSenders is how many of a key's senders are named.
	MaxSenders = 20
	// TrendSeconds is the length of a key's trend.
	TrendSeconds = 20
)

// A Query narrows a list. Its keys are as the application has them, and not in their wire form.
type Query struct {
	Prefix string
	Key    string // only this key, with more of its senders
	Limit  int
	All    bool // keys without a rule too
}

// Proto returns q as it is sent to a worker.
func (q Query) Proto() *proto.RankQuery {
	return &proto.RankQuery{
		Prefix: new(proto.EscapeKey(q.Prefix)),
		Key:    new(proto.EscapeKey(q.Key)),
		// A key that has just moved has a part of its rate at each of two workers.
		Limit: new(int32(min(2*q.Limit, MaxKeys))),
		All:   &q.All,
	}
}

// A List is an app's busiest keys at one moment, busiest first.
type List struct {
	Keys []Key `json:"keys"`
	// UsesPerSecond is of all keys with a rule. If the query was for all keys, it has the others too.
	UsesPerSecond float64 `json:"uses_per_second"`
	// LowerBound says that the true total may be far higher, for one of the next two reasons.
	LowerBound bool `json:"lower_bound"`
	// SilentClients says that some clients do not tell of their uses of hot keys, or of keys without a rule.
	SilentClients bool `json:"silent_clients"`
	// UsesLost says that some uses of the last seconds came too late, or could not be sent.
	UsesLost bool `json:"uses_lost"`
	// ServedFromMemory is the share of the Go clients' uses that a cache answered. It is nil if they had none.
	ServedFromMemory *float64 `json:"served_from_memory"`
	// Partial says that the keys of the workers in Missing are not in the list.
	Partial bool      `json:"partial"`
	Missing []Missing `json:"missing,omitempty"`
	// WarmingUp says that the workers have only just begun to look for what was asked.
	WarmingUp bool `json:"warming_up"`
	// NoRules and NoClients say that every worker that has answered knows of none for the app.
	NoRules   bool `json:"no_rules"`
	NoClients bool `json:"no_clients"`
}

// Missing is a worker that has not given its ranking.
type Missing struct {
	Worker string `json:"worker"`
	Reason string `json:"reason"`
}

// A Key is one line of a List.
type Key struct {
	// Key is in its wire form, which is valid UTF-8, so that distinct keys stay distinct in JSON.
	Key           string  `json:"key"`
	UsesPerSecond float64 `json:"uses_per_second"`
	LowerBound    bool    `json:"lower_bound"` // the true rate may be far higher
	Estimated     bool    `json:"estimated"`   // from a sample, and perhaps off by more than a tenth
	Share         float64 `json:"share"`       // of the List's UsesPerSecond, from 0 to 1
	// Trend is the uses in each of the last seconds, the latest last.
	Trend []float64 `json:"trend"`
	// MeasuredSeconds is how many of those were measured. The earlier ones are zero, as nobody was looking yet.
	MeasuredSeconds int   `json:"measured_seconds"`
	Hot             bool  `json:"hot"`
	Rule            *Rule `json:"rule"` // nil if none matches
	// PinWithoutRule says that the key is pinned, and yet not hot: a pin takes effect only once a rule matches.
	PinWithoutRule bool `json:"pin_without_rule"`
	// Instances is how many have used the key in the last 5 to 10 s.
	Instances int `json:"instances"`
	// Senders are the busiest three, or MaxSenders if the query was for this key.
	Senders []Sender `json:"senders,omitempty"`
}

// A Rule is the one that matches a Key.
type Rule struct {
	Key       string `json:"key"`
	Threshold int64  `json:"threshold"`
	Interval  int64  `json:"interval"` // seconds
	// OfThreshold is the key's rate over the rate that makes it hot. At 1 it is just reaching it.
	OfThreshold float64 `json:"of_threshold"`
}

// ThresholdRate returns the uses a second that make a key hot.
func (r *Rule) ThresholdRate() float64 { return float64(r.Threshold) / float64(max(1, r.Interval)) }

// A Sender is the instances of one name, and their part of a key's rate.
// That goes by their uses in the last 5 to 10 s, so it trails a change.
type Sender struct {
	Name          string  `json:"name"`
	UsesPerSecond float64 `json:"uses_per_second"`
}
