package rules

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// A mode says how much is forgiven in a rule.
type mode int

const (
	// strict is for what a person has just written.
	strict mode = iota
	// lenient is for what is already stored. It forgives what Java does.
	lenient
)

func fieldNames() []string {
	return []string{"key", "prefix", "match", "interval", "threshold", "duration", "desc", "relaxed", "limit", "burst", "shadow"}
}

// fieldList names the fields for an error message.
func fieldList() string {
	return strings.Join(fieldNames(), ", ")
}

// A ruleDecoder collects the fields of one rule, and their faults.
type ruleDecoder struct {
	mode     mode
	rule     Rule
	faults   []fault
	given    []string // the fields that have a value, good or bad
	misspelt []string // the fields that unknown names were probably meant to be
}

type fault struct {
	line     int
	err      error
	harmless bool // the rule can apply all the same
}

// decodeRule reads the fields of the index-th item of a list. With an error it
// still returns those that it could read, and says whether they make a usable rule.
func decodeRule(item node, index int, m mode) (r Rule, usable bool, err error) {
	if item.kind != objectNode {
		return Rule{}, false, fmt.Errorf("rule %d, line %d: expected the fields %s", index+1, item.line, fieldList())
	}

	d := ruleDecoder{mode: m}
	for _, field := range item.items {
		d.decodeField(field)
	}
	d.checkKeys(item.line)
	d.checkLimit(item.line)
	d.checkComplete(item.line)

	// Faults are labelled last, because the label has the key, which may be any of the fields.
	var errs []error
	usable = true
	for _, f := range d.faults {
		usable = usable && f.harmless
		errs = append(errs, fmt.Errorf("%s, line %d: %w", ruleLabel(index, d.rule), f.line, f.err))
	}
	return d.rule, usable, errors.Join(errs...)
}

func (d *ruleDecoder) addFault(line int, err error) {
	d.faults = append(d.faults, fault{line: line, err: err})
}

func (d *ruleDecoder) decodeField(field node) {
	name := strings.ToLower(strings.TrimSpace(field.name))
	if name == "isprefix" { // This is the name of Java's getter, which its parser accepts.
		name = "prefix"
	}
	if !slices.Contains(fieldNames(), name) {
		if d.mode == strict {
			d.rejectUnknown(field, name)
		}
		return
	}
	if field.kind == nullNode {
		return
	}

	var err error
	switch {
	case field.kind != scalarNode && name == "match":
		err = errors.New("must be a single pattern; put it in quotes, or write a rule for each")
	case field.kind != scalarNode:
		err = errors.New("must be a single value; write a rule for each")
	case d.mode == strict && slices.Contains(d.given, name):
		err = errors.New("is given twice; keep one")
	default:
		err = d.rule.setField(name, field.text, d.mode)
	}

	// Java and earlier releases ignore these fields, so a stored rule must load whatever they hold.
	forgiven := d.mode == lenient && slices.Contains([]string{"relaxed", "match", "limit", "burst", "shadow"}, name)
	if err != nil && !forgiven {
		d.addFault(field.line, fmt.Errorf("%s %w", name, err))
	}
	d.given = append(d.given, name)
}

func (d *ruleDecoder) rejectUnknown(field node, name string) {
	if name == "never" {
		d.addFault(field.line, errors.New(`unknown field "never"; write threshold: never`))
		d.misspelt = append(d.misspelt, "threshold")
		return
	}
	meant := nearestField(name)
	if meant == "" {
		d.addFault(field.line, fmt.Errorf("unknown field %q; the fields are %s", field.name, fieldList()))
		return
	}
	d.addFault(field.line, fmt.Errorf("unknown field %q; did you mean %q?", field.name, meant))
	d.misspelt = append(d.misspelt, meant)
}

// has says whether a field was given. A misspelt one counts, as it already has a fault of its own.
func (d *ruleDecoder) has(name string) bool {
	return slices.Contains(d.given, name) || slices.Contains(d.misspelt, name)
}

// checkKeys checks that the rule which starts on line chooses its keys in exactly one way.
func (d *ruleDecoder) checkKeys(line int) {
	hasKey := d.rule.Key != "" || (d.rule.Prefix && d.has("key"))
	switch {
	case hasKey && d.rule.Match != "":
		// Java and earlier releases go by the key, so a stored rule does here too.
		d.rule.Match = ""
		err := errors.New("has both key and match; keep one")
		d.faults = append(d.faults, fault{line: line, err: err, harmless: true})
	case d.rule.Match != "":
		d.checkPattern(line)
	case hasKey:
	case slices.Contains(d.given, "key"):
		d.addFault(line, errors.New(`key is empty; use "*" to match every key`))
	case d.has("key") || d.has("match"):
		if len(d.faults) == 0 {
			d.addFault(line, errors.New(`match is empty; give a pattern in quotes, such as "user:*:profile"`))
		}
	default:
		d.addFault(line, errors.New(`key is missing; give a key, the start of keys, or "*" for all, or a pattern as match`))
	}
}

func (d *ruleDecoder) checkPattern(line int) {
	if _, err := compilePattern(d.rule.Match); err != nil {
		d.addFault(line, fmt.Errorf("match %w", err))
	}
	if d.rule.Prefix {
		d.rule.Prefix = false
		d.addFault(line, errors.New("prefix goes with key, not with match; drop it, and end the pattern with *"))
	}
}

// checkComplete finds the numbers that are missing from the rule that starts on line.
func (d *ruleDecoder) checkComplete(line int) {
	require := func(name, hint string) {
		if !d.has(name) {
			d.addFault(line, fmt.Errorf("%s is missing; give %s", name, hint))
		}
	}
	// A threshold that cannot be read may have been meant as "never", which needs nothing else.
	mayBeNever := d.rule.Never || (d.has("threshold") && d.rule.Threshold == 0)
	// So may a limit that cannot be read have been meant to stand alone, unless it is stored and so ignored.
	mayBeOnlyLimit := d.mode == strict && d.has("limit") && !d.has("threshold")
	if mayBeNever || mayBeOnlyLimit {
		return
	}
	require("interval", "the seconds over which uses are counted, such as 2")
	require("threshold", "the uses that make a key hot, such as 100, or never")
	require("duration", "the seconds for which a key stays hot, such as 60")
}

// ruleLabel names the index-th rule in a message.
func ruleLabel(index int, r Rule) string {
	if r.Name() == "" {
		return fmt.Sprintf("rule %d", index+1)
	}
	return fmt.Sprintf("rule %d (%.60q)", index+1, r.Name())
}

// nearestField returns the field that name was probably meant to be, or "".
func nearestField(name string) string {
	switch name {
	case "ttl", "expire", "expiry":
		return "duration"
	case "window", "period":
		return "interval"
	case "count":
		return "threshold"
	case "rate", "ratelimit", "rate_limit", "rate-limit", "qps", "rps":
		return "limit"
	case "pattern", "glob":
		return "match"
	}

	for _, field := range fieldNames() {
		if strings.HasPrefix(name, field) || isTypoOf(name, field) {
			return field
		}
	}
	return ""
}

func isTypoOf(name, field string) bool {
	// The length is checked first, because the distance is costly for a long name.
	return len(name) < 20 && levenshtein.ComputeDistance(name, field) <= 2
}
