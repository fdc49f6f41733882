// Package rules says when a key is hot: it parses, checks and matches the
// rules that are stored per app in etcd.
//
// [Parse] is strict, for what a person has just written. [Load] is forgiving,
// for what is already stored. A [Set] finds the rule for a key.
package rules

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf16"
)

const (
	// Any is the key of the rule that matches what no other rule does.
	Any = "*"
	// MaxInterval is the longest window.
	MaxInterval = 10 * time.Minute
	// Suppression is how long a worker ignores a key after pushing it.
	Suppression = 5 * time.Second
)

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
}

// MarshalJSON writes every field of JD's form, and "relaxed" if it is true.
func (r Rule) MarshalJSON() ([]byte, error) { return []byte(r.String()), nil }

// String returns the rule as one line of JSON that is safe to print on a terminal.
func (r Rule) String() string {
	// Earlier releases refuse a file that names this field, so only the rules that need it have it.
	relaxed := ""
	if r.Relaxed {
		relaxed = `,"relaxed":true`
	}
	return fmt.Sprintf(`{"key":%s,"prefix":%t,"interval":%d,"threshold":%d,"duration":%d,"desc":%s%s}`,
		quote(r.Key), r.Prefix, r.Interval/time.Second, r.Threshold, r.Duration/time.Second, quote(r.Desc), relaxed)
}

// UnmarshalJSON reads one rule as strictly as Parse does.
func (r *Rule) UnmarshalJSON(data []byte) (err error) {
	n, err := parseJSON(string(data))
	if err != nil {
		return err
	}
	*r, err = decodeRule(n, 0, strict)
	return err
}

// Marshal returns the list as plain JSON, a rule a line: the form stored in etcd.
func Marshal(list []Rule) []byte {
	if len(list) == 0 {
		return []byte("[]")
	}

	lines := make([]string, len(list))
	for i, r := range list {
		lines[i] = "  " + r.String()
	}
	return []byte("[\n" + strings.Join(lines, ",\n") + "\n]")
}

// quote writes a JSON string. Unlike encoding/json it escapes all that does not print.
func quote(s string) []byte {
	out := []byte{'"'}
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			out = append(out, '\\', byte(r))
		case strconv.IsPrint(r):
			out = append(out, string(r)...)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				out = fmt.Appendf(out, `\u%04x`, unit)
			}
		}
	}
	return append(out, '"')
}
