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

// A Measure is what a list is ranked by.
type Measure string

// The measures. The zero value stands for ByUses.
const (
	ByUses   Measure = "uses"
	ByBytes  Measure = "bytes"
	ByWrites Measure = "writes"
)

// A Grouping is what a list sums keys by. The zero value lists single keys.
type Grouping string

// The groupings.
const (
	Families Grouping = "family"
	Nodes    Grouping = "node"
	Tags     Grouping = "tag"
)

// A Query narrows a list. Its keys are as the application has them, and not in their wire form.
type Query struct {
	Prefix string
	Key    string // only this key, with more of its senders
	Match  string // a valid rules.Pattern, or empty
	Limit  int
	All    bool // keys without a rule too
	By     Measure
	Group  Grouping
	// Loads asks for each key's bytes and writes, for which the instances must send a sample of their traffic.
	Loads bool
}

// NeedsSample says whether the list is incomplete without the sample of the traffic. Such a list is always of all keys.
func (q Query) NeedsSample() bool { return q.Group != "" || q.Match != "" || q.By.IsSampled() }

// Proto returns q as it is sent to a worker.
func (q Query) Proto() *proto.RankQuery {
	return &proto.RankQuery{
		Prefix: new(proto.EscapeKey(q.Prefix)),
		Key:    new(proto.EscapeKey(q.Key)),
		// A key that has just moved has a part of its rate at each of two workers.
		Limit: new(int32(min(2*q.Limit, MaxKeys))),
		All:   new(q.All || q.NeedsSample()),
		Match: new(proto.EscapeKey(q.Match)),
		Loads: new(q.Loads || q.NeedsSample()),
		By:    new(string(q.By)),
		Group: new(string(q.Group)),
	}
}

// A List is an app's busiest keys at one moment, busiest first.
type List struct {
	// Keys is empty if the query was for groups.
	Keys []Key `json:"keys"`
	// Groups is nil unless the query was for groups. It may have one more than the limit, for the rest.
	Groups []Group `json:"groups,omitzero"`
	// Total is all the app's traffic, with or without rules. It is counted also while nobody is looking.
	Total Total `json:"total"`
	// Matched is the traffic of all keys that match the query's pattern. It is nil without one, or until it is measured.
	Matched *Group `json:"matched,omitempty"`
	// Limited is the query's keys that are over their rate limit, the most refused first. LimitedCount also has those beyond the query's limit.
	Limited      []LimitedKey `json:"limited"`
	LimitedCount int          `json:"limited_count"`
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
	// Measuring says that the sample has only just begun, so that the keys' bytes and writes may be missing.
	Measuring bool `json:"measuring"`
	// OlderWorkers says that some workers take no sample. A list that comes from the sample is then Partial.
	OlderWorkers bool `json:"older_workers"`
	// NoRules and NoClients say that every worker that has answered knows of none for the app.
	NoRules   bool `json:"no_rules"`
	NoClients bool `json:"no_clients"`
}

// A Load is what some keys' uses amount to. A field is nil if it was not measured.
type Load struct {
	// BytesPerSecond is of commands and replies through proxies, and of the values of Go caches that count bytes.
	BytesPerSecond *float64 `json:"bytes_per_second"`
	// WritesPerSecond is the part of the uses that are writes. Only proxies know that.
	WritesPerSecond *float64 `json:"writes_per_second"`
	// ServedFromMemory is the share of the uses that a proxy or a Go cache answered by itself, from 0 to 1.
	ServedFromMemory *float64 `json:"served_from_memory"`
	// LargestReply is in bytes. A Total has none.
	LargestReply *int64 `json:"largest_reply_bytes"`
}

// A Total is all of an app's traffic.
type Total struct {
	UsesPerSecond float64 `json:"uses_per_second"`
	Load

	// Each of these has TrendSeconds counts, the latest last, or is nil if it was not measured.
	Trend       []float64 `json:"trend"`
	WritesTrend []float64 `json:"writes_trend"`
	ServedTrend []float64 `json:"served_trend"`
	BytesTrend  []float64 `json:"bytes_trend"`
}

// A Group is the sum of a family of keys, a Redis node or a hash tag.
type Group struct {
	// Name is a family's pattern, a node's address, or a tag without its braces. A tag is in its wire form.
	Name string `json:"name"`
	// Rest marks the last group, which is all the traffic that the others leave out. Its name is "(other)".
	Rest          bool    `json:"rest"`
	UsesPerSecond float64 `json:"uses_per_second"`
	Load
	LowerBound bool    `json:"lower_bound"` // the true rates may be far higher
	Estimated  bool    `json:"estimated"`   // perhaps off by more than a tenth
	Share      float64 `json:"share"`       // of the app's uses, bytes or writes, whichever the list is ranked by
	// Busiest is the group's most used key. It is nil for the rest.
	Busiest *BusiestKey `json:"busiest_key"`
}

// A BusiestKey is the most used key of a Group. If it is seldom used, no key of the group is hot.
type BusiestKey struct {
	Key string `json:"key"` // in its wire form
	// UsesPerSecond errs on the low side, as a rare key can be picked for the sample by chance.
	UsesPerSecond float64 `json:"uses_per_second"`
	Rule          *Rule   `json:"rule"` // nil if none matches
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
	Share         float64 `json:"share"`       // of the List's uses, bytes or writes, whichever it is ranked by
	Load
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
	Key       string `json:"key"`   // or its pattern
	Never     bool   `json:"never"` // it makes no key hot, and its other fields are zero
	Threshold int64  `json:"threshold"`
	Interval  int64  `json:"interval"` // seconds
	// OfThreshold is the key's rate over the rate that makes it hot. At 1 it is just reaching it.
	OfThreshold float64 `json:"of_threshold"`
}

// ThresholdRate returns the uses a second that make a key hot.
func (r *Rule) ThresholdRate() float64 { return float64(r.Threshold) / float64(max(1, r.Interval)) }

// ruleOf returns the rule that a worker has named for a key, or nil.
func ruleOf(k *proto.RankedKey) *Rule {
	if k.Rule == nil {
		return nil
	}
	return &Rule{Key: k.GetRule(), Never: k.GetNever(), Threshold: k.GetThreshold(), Interval: k.GetInterval()}
}

// setRate sets OfThreshold, if there is a rule with a threshold.
func (r *Rule) setRate(rate float64) {
	if r != nil && r.Threshold > 0 {
		r.OfThreshold = round(rate/r.ThresholdRate(), 4)
	}
}

// A Sender is the instances of one name, and their part of a key's rate.
// That goes by their uses in the last 5 to 10 s, so it trails a change.
type Sender struct {
	Name          string  `json:"name"`
	UsesPerSecond float64 `json:"uses_per_second"`
}
