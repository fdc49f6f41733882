package rank

import (
	"strings"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A Filter is the keys that a query asks for.
type Filter struct {
	filterText
	pattern *rules.Pattern // nil if match is empty, or is no pattern
}

// filterText is what tells one filter from another.
//
// Only key is in its wire form. How a byte is escaped depends on the rest
// of the key, so the wire form of a prefix need not start that of the key.
type filterText struct{ prefix, key, match string }

// FilterOf returns q's filter.
func FilterOf(q *proto.RankQuery) Filter {
	text := filterText{prefix: proto.UnescapeKey(q.GetPrefix()), key: q.GetKey(), match: proto.UnescapeKey(q.GetMatch())}
	pattern, _ := rules.ParsePattern(text.match) // Our askers have checked it. A bad one matches nothing.
	return Filter{filterText: text, pattern: pattern}
}

func (f Filter) isEmpty() bool { return f.filterText == filterText{} }

// Matches says whether f asks for key, which is in its wire form.
func (f Filter) Matches(key string) bool { return f.matchesUnescaped(proto.UnescapeKey(key)) }

func (f Filter) matchesUnescaped(key string) bool {
	fitsKey := f.key == "" || key == proto.UnescapeKey(f.key)
	fitsPattern := f.match == "" || (f.pattern != nil && f.pattern.Match(key))
	return fitsKey && fitsPattern && strings.HasPrefix(key, f.prefix)
}
