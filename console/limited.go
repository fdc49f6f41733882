package console

import (
	"slices"

	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/rules"
)

// maxLimitedRows keeps a flood from many addresses from pushing the ranking out of sight.
const maxLimitedRows = 10

// overLimit is the keys of a ranking that are over their limit, as a page shows them.
type overLimit struct {
	Rows  []limitedRow
	Count int // includes the keys that have no row
}

type limitedRow struct {
	top.LimitedKey
	Limit rules.Limit // as the rule states it, where the workers give only a rate a second
}

func overLimitIn(list top.List, inForce *rules.Set) overLimit {
	over := overLimit{Count: list.LimitedCount}
	for _, k := range list.Limited {
		limit := limitOf(k.Key, inForce)
		if !limit.IsSet() { // The limit has just been removed, and a worker has yet to learn that.
			over.Count--
			continue
		}
		over.Rows = append(over.Rows, limitedRow{LimitedKey: k, Limit: limit})
	}
	return over
}

// HasShadow says whether the page needs to explain the word.
func (o overLimit) HasShadow() bool {
	return slices.ContainsFunc(o.Rows, func(row limitedRow) bool { return row.Shadow })
}

// limitOf returns the zero Limit for a key that has none.
func limitOf(key string, inForce *rules.Set) rules.Limit {
	rule := inForce.Match(key)
	if rule == nil {
		return rules.Limit{}
	}
	return rule.Limit
}
