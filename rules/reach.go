package rules

import "strings"

// A reach describes the keys for which a prefix or a pattern competes by its place in the list.
type reach struct {
	ranked    bool     // false for an exact key, which has no reach
	beginning string   // that all the keys have
	whole     bool     // every key with that beginning is among them
	pattern   *Pattern // nil for a prefix

	// One of the keys is beginning, then sample, then end.
	sample, end string
}

// reachOf returns r's reach. A pattern that cannot be parsed has none.
func reachOf(r Rule) reach {
	if r.Match == "" {
		return reach{ranked: r.Prefix, beginning: r.Key, whole: r.Prefix, sample: "1"}
	}
	p, err := compilePattern(r.Match)
	if err != nil {
		return reach{}
	}
	return reach{ranked: true, beginning: p.beginning, whole: p.isPrefix(), pattern: p, sample: p.sample, end: p.end}
}

func reachesOf(list []Rule) []reach {
	reaches := make([]reach, len(list))
	for i, r := range list {
		reaches[i] = reachOf(r)
	}
	return reaches
}

func (r reach) has(key string) bool {
	return r.covers(key) || (r.pattern != nil && r.pattern.Match(key))
}

// covers says whether the reach has every key with this beginning.
func (r reach) covers(beginning string) bool {
	return r.whole && strings.HasPrefix(beginning, r.beginning)
}

// overlaps says whether the reach may have a key with this beginning.
func (r reach) overlaps(beginning string) bool {
	return r.ranked && (strings.HasPrefix(beginning, r.beginning) || strings.HasPrefix(r.beginning, beginning))
}

// includes says whether r is sure to have every key of other, which is ranked.
func (r reach) includes(other reach) bool {
	if r.covers(other.beginning) {
		return true
	}
	if r.pattern == nil || !strings.HasPrefix(other.beginning, r.beginning) {
		return false
	}
	if other.pattern != nil && other.pattern.fixed {
		return r.has(other.beginning)
	}

	// No rule's text has this byte, so in a pattern without classes only a star takes it, and would take any text.
	const anyText = "\xff"
	parts := []string{other.beginning}
	if other.pattern != nil {
		parts = append(parts, other.pattern.pieces...)
	}
	parts = append(parts, other.end)
	return r.pattern.middle == nil && r.has(strings.Join(parts, anyText))
}

// likelyShared returns keys that both reaches may have, the most natural first. If
// stars are their only wildcards and they share any key, they share one of these.
func (r reach) likelyShared(other reach) []string {
	beginning, end := longer(r.beginning, other.beginning), longer(r.end, other.end)
	return []string{
		r.beginning + r.sample + r.end,
		other.beginning + other.sample + other.end,
		beginning + r.sample + end,
		beginning + r.sample + other.sample + end,
	}
}

func longer(a, b string) string {
	if len(a) >= len(b) {
		return a
	}
	return b
}
