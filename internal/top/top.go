// Package top joins the workers' rankings into one list of an app's busiest keys,
// for the command line and the console. It does no I/O.
package top

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/hotkey/hotkey/proto"
)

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
	// LowerBound says that some clients do not tell of their uses of hot keys, or of keys without a rule.
	LowerBound bool `json:"lower_bound"`
	// ServedFromMemory is the share of the Go clients' uses that a cache answered. It is nil if they had none.
	ServedFromMemory *float64 `json:"served_from_memory"`
	// Partial says that the keys of the workers in Missing are not in the list.
	Partial bool      `json:"partial"`
	Missing []Missing `json:"missing,omitempty"`
	// WarmingUp says that the workers have only just begun to look for what was asked.
	WarmingUp bool `json:"warming_up"`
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
	Hot   bool      `json:"hot"`
	Rule  *Rule     `json:"rule"` // nil if none matches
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
type Sender struct {
	Name          string  `json:"name"`
	UsesPerSecond float64 `json:"uses_per_second"`
}

// Join makes one list of the answers to q.
func Join(q Query, rankings []*proto.Ranking, missing []Missing) List {
	list := List{Keys: []Key{}, Partial: len(missing) > 0, Missing: missing}
	byKey := map[string]*Key{}
	var goUses, served float64
	for _, r := range rankings {
		list.UsesPerSecond += r.GetRate()
		if q.All {
			list.UsesPerSecond += r.GetUnruledRate()
		}
		list.LowerBound = list.LowerBound || r.GetSilentClients() > 0
		list.WarmingUp = list.WarmingUp || r.GetWarmingUp()
		goUses += r.GetTotalsRate()
		served += r.GetServedRate()

		for _, part := range r.GetKeys() {
			if byKey[part.GetKey()] == nil {
				byKey[part.GetKey()] = &Key{Key: part.GetKey(), Trend: make([]float64, TrendSeconds)}
			}
			byKey[part.GetKey()].add(part)
		}
	}
	if goUses > 0 {
		list.ServedFromMemory = new(round(min(1, served/goUses), 4))
	}

	// Each rate has its own stretch of time, so just after a jump the keys can add up to more than the total.
	var listed float64
	for _, k := range byKey {
		listed += k.UsesPerSecond
	}
	list.UsesPerSecond = round(max(list.UsesPerSecond, listed), 1)

	for k := range maps.Values(byKey) {
		k.finish(list.UsesPerSecond)
		list.Keys = append(list.Keys, *k)
	}
	slices.SortFunc(list.Keys, func(a, b Key) int {
		return cmp.Or(cmp.Compare(b.UsesPerSecond, a.UsesPerSecond), cmp.Compare(a.Key, b.Key))
	})
	list.Keys = list.Keys[:min(len(list.Keys), q.Limit)]
	return list
}

// add takes in one worker's part of the key.
func (k *Key) add(part *proto.RankedKey) {
	k.UsesPerSecond += part.GetRate()
	k.LowerBound = k.LowerBound || part.GetLowerBound()
	k.Estimated = k.Estimated || part.GetEstimated()
	k.Hot = k.Hot || part.GetHot()
	k.Instances = max(k.Instances, int(part.GetInstances()))
	if part.Rule != nil {
		k.Rule = &Rule{Key: part.GetRule(), Threshold: part.GetThreshold(), Interval: part.GetInterval()}
	}
	if trend := part.GetTrend(); len(trend) == TrendSeconds {
		for i, uses := range trend {
			k.Trend[i] += math.Round(float64(uses))
		}
	}

	for _, s := range part.GetSenders() {
		i := slices.IndexFunc(k.Senders, func(known Sender) bool { return known.Name == s.GetName() })
		if i < 0 {
			i = len(k.Senders)
			k.Senders = append(k.Senders, Sender{Name: s.GetName()})
		}
		k.Senders[i].UsesPerSecond += s.GetRate()
	}
}

func (k *Key) finish(total float64) {
	if total > 0 {
		k.Share = round(min(1, k.UsesPerSecond/total), 4)
	}
	if k.Rule != nil && k.Rule.Threshold > 0 {
		k.Rule.OfThreshold = round(k.UsesPerSecond/k.Rule.ThresholdRate(), 4)
	}
	k.UsesPerSecond = round(k.UsesPerSecond, 1)

	slices.SortStableFunc(k.Senders, func(a, b Sender) int { return cmp.Compare(b.UsesPerSecond, a.UsesPerSecond) })
	k.Senders = k.Senders[:min(len(k.Senders), MaxSenders)]
	for i := range k.Senders {
		k.Senders[i].UsesPerSecond = round(k.Senders[i].UsesPerSecond, 1)
	}
}

func round(x float64, digits int) float64 {
	scale := math.Pow10(digits)
	return math.Round(x*scale) / scale
}
