// Package rules says when a key is hot: it parses, checks and matches the
// rules that are stored per app in etcd.
//
// [Parse] is strict, for what a person has just written. [Load] is forgiving,
// for what is already stored. A [Set] finds the rule for a key. [Marshal]
// writes rules for etcd, and [FormatYAML] and [FormatJSON] write them for people.
package rules

import (
	"math"
	"time"
)

const (
	// Any is the key of the rule that matches what no other rule does.
	Any = "*"
	// MaxInterval is the longest window.
	MaxInterval = 10 * time.Minute
	// Suppression is how long a worker ignores a key after pushing it.
	Suppression = 5 * time.Second
)

// unreachable is the highest threshold that Java can read.
const unreachable = math.MaxInt32

// A Rule makes a key hot for Duration once it is used Threshold times within
// Interval. Both times are whole seconds.
type Rule struct {
	Key       string
	Prefix    bool // match every key that starts with Key
	Interval  time.Duration
	Threshold int
	Duration  time.Duration
	Desc      string
	// Relaxed lets the Redis proxy serve the keys without ordering their reads
	// after locks, queues, messages and scripts. It suits data that none of those guard.
	Relaxed bool
	// Match is the text of a [Pattern], in place of Key and Prefix.
	Match string
	// Never means that the keys are counted and ranked, but never hot, even if
	// they are pinned. Interval and Duration may then be zero. Parsing sets
	// Threshold to math.MaxInt32, for programs that do not know this field.
	Never bool
	// Limit applies to each key by itself. A rule that has only a limit is also Never.
	Limit Limit
}

// Name returns the rule's pattern, or else its key.
func (r Rule) Name() string {
	if r.Match != "" {
		return r.Match
	}
	return r.Key
}

// Heats says whether the rule's keys can be hot. It is false for nil, which is the rule of a key that has none.
func (r *Rule) Heats() bool { return r != nil && !r.Never }

// sameKeys says whether two rules choose their keys in the same words.
func (r Rule) sameKeys(other Rule) bool {
	return r.Key == other.Key && r.Prefix == other.Prefix && r.Match == other.Match
}

// UnmarshalJSON reads one rule as strictly as Parse does.
func (r *Rule) UnmarshalJSON(data []byte) (err error) {
	n, err := parseJSON(string(data))
	if err != nil {
		return err
	}
	*r, _, err = decodeItem(n, 0, strict)
	return err
}
