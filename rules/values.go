package rules

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// setField parses the text of a field. Its error continues a sentence that starts with the field's name.
func (r *Rule) setField(name, text string, m mode) error {
	if name != "desc" && !utf8.ValidString(text) {
		return fmt.Errorf("%.60q is not UTF-8", text)
	}

	var err error
	switch name {
	case "key":
		r.Key = text
	case "match":
		r.Match = text
	case "desc":
		r.Desc = strings.ToValidUTF8(text, "\uFFFD")
	case "prefix":
		r.Prefix, err = parsePrefix(text)
	case "relaxed":
		r.Relaxed, err = parseBool(text)
	case "limit":
		err = r.Limit.setRate(text)
	case "burst":
		r.Limit.Burst, err = parseBurst(text)
	case "shadow":
		r.Limit.Shadow, err = parseBool(text)
	case "threshold":
		r.Threshold, r.Never, err = parseThreshold(text, m)
	case "duration":
		r.Duration, err = parseSeconds(text, m)
	case "interval":
		r.Interval, err = parseInterval(text, m)
	}
	return err
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "1", "1.0", "yes", "on":
		return true, nil
	case "false", "0", "0.0", "no", "off", "":
		return false, nil
	}
	return false, fmt.Errorf("is %.60q; write true or false", text)
}

func parsePrefix(text string) (bool, error) {
	prefix, err := parseBool(text)
	if err != nil {
		return false, fmt.Errorf("%w, and put the prefix itself in key", err)
	}
	return prefix, nil
}

func parseThreshold(text string, m mode) (threshold int, never bool, err error) {
	word := strings.TrimSpace(text)
	if strings.EqualFold(word, "never") {
		return unreachable, true, nil
	}
	n, err := strconv.ParseFloat(word, 64)
	if err != nil || !isPositiveJavaInt(n, m) {
		return 0, false, fmt.Errorf("is %.60q; write a whole number from 1 to %d, or never", text, math.MaxInt32)
	}
	return int(n), false, nil
}

func parseInterval(text string, m mode) (time.Duration, error) {
	interval, err := parseSeconds(text, m)
	if err != nil {
		return 0, err
	}
	if m == strict && interval > MaxInterval {
		return interval, fmt.Errorf("is %.60q, above the longest window; "+
			"write 600 or less, and scale the threshold down with it", text)
	}
	return min(interval, MaxInterval), nil
}

func parseSeconds(text string, m mode) (time.Duration, error) {
	seconds, err := toSeconds(strings.TrimSpace(text))
	if err != nil || !isPositiveJavaInt(seconds, m) {
		return 0, fmt.Errorf("is %.60q; write whole seconds, at least one, as in 2, 2s or 1m", text)
	}
	return time.Duration(seconds) * time.Second, nil
}

// toSeconds reads a time with units, such as "1m 30s", or a bare number of seconds.
func toSeconds(text string) (float64, error) {
	compact := strings.ToLower(strings.ReplaceAll(text, " ", ""))
	if d, err := time.ParseDuration(compact); err == nil {
		return d.Seconds(), nil
	}
	return strconv.ParseFloat(text, 64)
}

// isPositiveJavaInt says whether n fits one. Java drops a fraction, so only strict mode refuses it.
func isPositiveJavaInt(n float64, m mode) bool {
	if m == strict && n != math.Trunc(n) {
		return false
	}
	return n >= 1 && n <= math.MaxInt32
}
