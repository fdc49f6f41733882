package rules

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
)

const fieldNames = "key, prefix, interval, threshold, duration, desc"

// decodeRule gives meaning to the index-th item of a list. With an error it
// still returns the fields that it could read.
func decodeRule(item node, index int, strict bool) (Rule, error) {
	if item.kind != objectNode {
		return Rule{}, fmt.Errorf("rule %d, line %d: expected the fields %s", index+1, item.line, fieldNames)
	}
	type fault struct {
		line int
		err  error
	}
	var (
		r      Rule
		faults []fault
		seen   []string
	)
	for _, field := range item.items {
		name := strings.ToLower(strings.TrimSpace(field.name))
		if name == "isprefix" { // the name of Java's getter, which its parser accepts
			name = "prefix"
		}
		var err error
		switch {
		case !slices.Contains(strings.Split(fieldNames, ", "), name):
			if !strict {
				continue
			}
			meant := nearestField(name)
			if err = fmt.Errorf("unknown field %q; did you mean %q?", field.name, meant); meant == "" {
				err = fmt.Errorf("unknown field %q; the fields are %s", field.name, fieldNames)
			}
			faults = append(faults, fault{field.line, err})
			seen = append(seen, meant+"?")
			continue
		case field.kind == nullNode:
			continue
		case field.kind != scalarNode:
			err = errors.New("must be a single value; write a rule for each")
		case strict && slices.Contains(seen, name):
			err = errors.New("is given twice; keep one")
		default:
			err = r.set(name, field.text, strict)
		}
		if seen = append(seen, name); err != nil {
			faults = append(faults, fault{field.line, fmt.Errorf("%s %w", name, err)})
		}
	}
	for _, need := range [][2]string{
		{"key", `a key, the start of keys, or "*" for all`},
		{"interval", "the seconds over which uses are counted, such as 2"},
		{"threshold", "the uses that make a key hot, such as 100"},
		{"duration", "the seconds for which a key stays hot, such as 60"},
	} {
		if !slices.Contains(seen, need[0]) && !slices.Contains(seen, need[0]+"?") {
			faults = append(faults, fault{item.line, fmt.Errorf("%s is missing; give %s", need[0], need[1])})
		}
	}
	if r.Key == "" && !r.Prefix && slices.Contains(seen, "key") {
		faults = append(faults, fault{item.line, errors.New(`key is empty; use "*" to match every key`)})
	}
	errs := make([]error, len(faults))
	for i, f := range faults {
		errs[i] = fmt.Errorf("%s, line %d: %w", label(index, r), f.line, f.err)
	}
	return r, errors.Join(errs...)
}

func label(index int, r Rule) string {
	if r.Key == "" {
		return fmt.Sprintf("rule %d", index+1)
	}
	return fmt.Sprintf("rule %d (%.60q)", index+1, r.Key)
}

func (r *Rule) set(name, text string, strict bool) (err error) {
	if !utf8.ValidString(text) {
		if name != "desc" {
			return fmt.Errorf("%.60q is not UTF-8", text)
		}
		text = strings.ToValidUTF8(text, "\uFFFD")
	}
	switch name {
	case "key":
		r.Key = text
	case "desc":
		r.Desc = text
	case "prefix":
		r.Prefix, err = parseBool(text)
	case "threshold":
		n, parseErr := strconv.ParseFloat(strings.TrimSpace(text), 64)
		if parseErr != nil || !inRange(n, strict) {
			return fmt.Errorf("is %.60q; write a whole number from 1 to %d", text, math.MaxInt32)
		}
		r.Threshold = int(n)
	case "duration":
		r.Duration, err = parseSeconds(text, strict)
	case "interval":
		r.Interval, err = parseSeconds(text, strict)
		if strict && r.Interval > MaxInterval {
			return fmt.Errorf("is %.60q, above the longest window; write 600 or less, and scale the threshold down with it", text)
		}
		r.Interval = min(r.Interval, MaxInterval)
	}
	return err
}

// inRange says whether n fits a positive Java int. Java drops a fraction, so only files refuse one.
func inRange(n float64, strict bool) bool {
	return n >= 1 && n <= math.MaxInt32 && (!strict || n == math.Trunc(n))
}

func parseSeconds(text string, strict bool) (time.Duration, error) {
	compact := strings.TrimSpace(text)
	seconds, err := strconv.ParseFloat(compact, 64)
	if d, durationErr := time.ParseDuration(strings.ToLower(strings.ReplaceAll(compact, " ", ""))); durationErr == nil {
		seconds, err = d.Seconds(), nil
	}
	if err != nil || !inRange(seconds, strict) {
		return 0, fmt.Errorf("is %.60q; write whole seconds, at least one, as in 2, 2s or 1m", text)
	}
	return time.Duration(seconds) * time.Second, nil
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "1", "1.0", "yes", "on":
		return true, nil
	case "false", "0", "0.0", "no", "off", "":
		return false, nil
	}
	return false, fmt.Errorf("is %.60q; write true or false, and put the prefix itself in key", text)
}

// nearestField returns the field that name is probably a slip for, or "".
func nearestField(name string) string {
	switch name {
	case "ttl", "expire", "expiry":
		return "duration"
	case "window", "period":
		return "interval"
	case "limit", "count":
		return "threshold"
	}
	for field := range strings.SplitSeq(fieldNames, ", ") {
		if strings.HasPrefix(name, field) || len(name) < 20 && levenshtein.ComputeDistance(name, field) <= 2 {
			return field
		}
	}
	return ""
}
