package rules

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// standInMark starts the desc of a stand-in, and the real rule follows it as JSON.
// It is stored in etcd, so it can never change.
const standInMark = "Do not edit, move or delete, whatever a warning says: this entry stands in for a rule that needs a newer hotkey. The rule is "

// Marshal returns the list as plain JSON, a rule a line: the form stored in etcd.
//
// Java and earlier releases know neither patterns nor Never, so such a rule is
// stored as a stand-in. That is an ordinary rule for at least the same keys,
// with a threshold out of reach, and the real rule inside its desc. Their
// workers heat none of those keys, their clients still report them, and their
// tools keep the desc. [Parse] and [Load] return the real rule.
//
// A limit travels inside desc too. If its rule has a key and a threshold, the
// stand-in keeps the rule's own numbers, so that older workers go on detecting.
func Marshal(list []Rule) []byte {
	if !slices.ContainsFunc(list, Rule.needsStandIn) {
		return FormatJSON(list)
	}

	set := NewSet(list)
	stored := slices.Clone(list)
	for i, r := range list {
		if r.needsStandIn() {
			stored[i] = standInFor(r)
		}
		if r.needsColdStandIn() {
			stored[i].Duration = set.standInDuration(i)
		}
	}
	return FormatJSON(stored)
}

func (r Rule) needsStandIn() bool { return r.needsColdStandIn() || r.Limit.IsSet() }

// needsColdStandIn says whether older workers must heat none of the rule's keys.
func (r Rule) needsColdStandIn() bool { return r.Match != "" || r.Never }

// standInFor returns r's stand-in. A cold one lacks its duration, which depends on the other rules.
func standInFor(r Rule) Rule {
	// A reader that knows stand-ins but no limits needs the threshold, even if it is never.
	desc := standInMark + r.jsonLine(true)
	if !r.needsColdStandIn() {
		r.Limit = Limit{}
		r.Desc = desc
		return r
	}

	standIn := Rule{Key: r.Key, Prefix: r.Prefix, Interval: time.Second, Threshold: unreachable, Desc: desc}
	if r.Match != "" {
		reach := reachOf(r)
		standIn.Key = reach.beginning
		standIn.Prefix = true
	}
	return standIn
}

// excluding returns a rule that keeps the keys of this stand-in from being hot.
func (r Rule) excluding() Rule {
	return Rule{Key: r.Key, Prefix: r.Prefix, Threshold: unreachable, Never: true}
}

// standInDuration returns the duration of the index-th rule's stand-in. An
// older client holds any pushed key under the stand-in for that long, so it is
// the shortest duration that such a key can really have.
func (s *Set) standInDuration(index int) time.Duration {
	var durations []time.Duration
	for _, r := range s.takenOver(index) {
		if r.Heats() {
			durations = append(durations, r.Duration)
		}
	}
	if len(durations) == 0 {
		return time.Second // Nothing is pushed, and Java needs a duration.
	}
	return slices.Min(durations)
}

// takenOver returns the rules that may really apply to a key for which an older
// reader finds the index-th rule's stand-in. Some of them may be nil.
func (s *Set) takenOver(index int) []*Rule {
	if s.list[index].Match == "" {
		return nil // The stand-in has exactly the rule's own keys.
	}

	// For the key that equals its own, a stand-in outranks even later rules.
	beginning := s.reaches[index].beginning
	taken := []*Rule{s.Match(beginning)}
	if beginning == Any {
		taken = append(taken, s.fallback)
	}

	for i := index; i >= 0; i-- {
		other := s.reaches[i]
		if other.overlaps(beginning) {
			taken = append(taken, &s.list[i])
		}
		if other.covers(beginning) {
			return taken
		}
	}
	return append(taken, s.fallback)
}

// decodeItem gives meaning to the index-th item of a list, which may be a
// stand-in. Despite an error, the rule is usable if it is safe to apply.
func decodeItem(item node, index int, m mode) (r Rule, usable bool, err error) {
	outer, usable, outerErr := decodeRule(item, index, m)
	wrapped, isStandIn := strings.CutPrefix(outer.Desc, standInMark)
	if !isStandIn || outer.needsStandIn() {
		return outer, usable, outerErr
	}

	r, err = decodeWrapped(wrapped, item.line, index, m)
	if err != nil {
		// The lost rule may have excluded these keys, so no wider rule must get them.
		return outer.excluding(), usable, fmt.Errorf("%s, line %d: the rule in this stand-in's desc cannot be read, "+
			"so none of its keys can be hot; write that rule again in its place (%w)", ruleLabel(index, outer), item.line, err)
	}
	if isEdited(outer, r) {
		fields := "key, prefix or threshold"
		if !r.needsColdStandIn() {
			fields = "key, prefix, interval, threshold or duration"
		}
		return r, true, fmt.Errorf("%s, line %d: the %s of this stand-in was edited, which only Java and older releases obey; "+
			"put the rule from its desc in its place, and edit that", ruleLabel(index, r), item.line, fields)
	}
	return r, true, outerErr
}

// decodeWrapped reads the rule from the desc of the stand-in on line.
func decodeWrapped(text string, line, index int, m mode) (Rule, error) {
	wrapped, err := parseJSON(text)
	if err != nil {
		return Rule{}, err
	}
	wrapped.line = line
	for i := range wrapped.items {
		wrapped.items[i].line = line
	}
	r, _, err := decodeRule(wrapped, index, m)
	return r, err
}

// isEdited says whether older readers would take standIn for other keys than r's, or would heat keys that r does not.
func isEdited(standIn, r Rule) bool {
	switch {
	case !standIn.sameKeys(standInFor(r)):
		return true
	case r.needsColdStandIn():
		return standIn.Threshold != unreachable
	case r.Limit.IsSet():
		return standIn.Interval != r.Interval || standIn.Threshold != r.Threshold || standIn.Duration != r.Duration
	}
	// A later release may wrap a rule for a field that is unknown here, and give that stand-in any threshold.
	return false
}
