package rules

import "strings"

// A reach describes the keys for which a prefix or a pattern competes by its
// place in the list. The zero value, which an exact key has, is none.
type reach struct {
	ranked    bool
	beginning string   // that all the keys have
	whole     bool     // every key with that beginning is among them
	pattern   *Pattern // nil for a prefix
}

// reachOf returns r's reach. A pattern that cannot be parsed has none.
func reachOf(r Rule) reach {
	if r.Match == "" {
		return reach{ranked: r.Prefix, beginning: r.Key, whole: r.Prefix}
	}
	p, err := compilePattern(r.Match)
	if err != nil {
		return reach{}
	}
	return reach{ranked: true, beginning: p.beginning, whole: p.isPrefix(), pattern: p}
}

func reachesOf(list []Rule) []reach {
	reaches := make([]reach, len(list))
	for i, r := range list {
		reaches[i] = reachOf(r)
	}
	return reaches
}

// covers says whether the reach has every key with this beginning.
func (r reach) covers(beginning string) bool {
	return r.whole && strings.HasPrefix(beginning, r.beginning)
}

// overlaps says whether the reach may have a key with this beginning.
func (r reach) overlaps(beginning string) bool {
	return r.ranked && (strings.HasPrefix(beginning, r.beginning) || strings.HasPrefix(r.beginning, beginning))
}
