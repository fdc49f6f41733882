package operator

import (
	"slices"
	"strings"

	"github.com/hotkey/hotkey/rules"
)

// A Verdict says which rule applies to a key, and why.
type Verdict struct {
	Key string `json:"key"`
	// CanBeHot is false for a key without a rule, and for one whose rule is never hot.
	CanBeHot bool          `json:"can_be_hot"`
	Applies  *MatchedRule  `json:"applies"` // nil if no rule matches
	Lost     []MatchedRule `json:"lost"`    // the other rules that match, in the order of the list
}

// A MatchedRule is a rule that matches a key.
type MatchedRule struct {
	Number int        `json:"number"` // its place in the list, from 1
	Rule   rules.Rule `json:"rule"`
	By     MatchKind  `json:"by"`
	Why    string     `json:"why"` // it applies, or does not
}

// A MatchKind is how a rule matches a key.
type MatchKind string

// The kinds of match.
const (
	ByKey     MatchKind = "key"
	ByPrefix  MatchKind = "prefix"
	ByPattern MatchKind = "pattern"
	ByDefault MatchKind = "default" // the rule's key is "*"
)

// Which returns a verdict for each key.
func Which(list []rules.Rule, keys []string) []Verdict {
	set := rules.NewSet(list)
	patterns := make([]*rules.Pattern, len(list))
	for i, r := range list {
		patterns[i], _ = rules.ParsePattern(r.Match) // A rule without a pattern gets nil.
	}

	verdicts := make([]Verdict, len(keys))
	for k, key := range keys {
		matched := []MatchedRule{}
		for i, r := range list {
			if by, matches := matchKind(r, patterns[i], key); matches {
				matched = append(matched, MatchedRule{Number: i + 1, Rule: r, By: by})
			}
		}
		verdicts[k] = judge(key, matched, set.Match(key))
	}
	return verdicts
}

func matchKind(r rules.Rule, pattern *rules.Pattern, key string) (by MatchKind, matches bool) {
	switch {
	case pattern != nil:
		return ByPattern, pattern.Match(key)
	case r.Key == key:
		return ByKey, true
	case r.Prefix && strings.HasPrefix(key, r.Key):
		return ByPrefix, true
	default:
		return ByDefault, r.Key == rules.Any
	}
}

// judge explains why winner, which workers and clients find for key, beats the others that match.
func judge(key string, matched []MatchedRule, winner *rules.Rule) Verdict {
	if winner == nil {
		return Verdict{Key: key, Lost: []MatchedRule{}}
	}

	// Of identical rules, the first exact key wins, and the last of any other kind.
	at := 0
	for i, m := range matched {
		if m.Rule == *winner {
			at = i
			if m.By == ByKey {
				break
			}
		}
	}
	applies := matched[at]
	lost := slices.Delete(matched, at, at+1)

	applies.Why = whyApplies(applies, len(lost))
	for i := range lost {
		lost[i].Why = whyLost(lost[i], applies)
	}
	return Verdict{Key: key, CanBeHot: winner.Heats(), Applies: &applies, Lost: lost}
}

func whyApplies(winner MatchedRule, rivals int) string {
	switch {
	case winner.By == ByKey:
		return "it names this very key"
	case winner.By == ByDefault:
		return `"*" takes the keys that no other rule matches`
	case rivals == 0:
		return "it is the only rule that matches"
	default:
		return "it is the last prefix or pattern that matches"
	}
}

func whyLost(loser, winner MatchedRule) string {
	switch {
	case loser.By == ByKey:
		return "an earlier rule names the same key"
	case loser.By == ByDefault && winner.By != ByDefault:
		return `"*" is only for keys that no other rule matches`
	case winner.By == ByKey:
		return "an exact key comes first"
	default:
		return "a later rule matches too"
	}
}
