package trace

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// parseTime reads a date and a time of day, or a count since 1970 or since the trace's start.
func parseTime(text string) (time.Time, error) {
	text = strings.Trim(text, " \t[]")
	if at, ok := parseCount(text); ok {
		return at, nil
	}
	if s, found := nextStamp(text); found && s.start == 0 && s.end == len(text) {
		return s.time, nil
	}
	if at, err := time.Parse(time.Stamp, text); err == nil { // syslog's, which has no year
		return at.AddDate(2000, 0, 0), nil
	}
	return time.Time{}, fmt.Errorf("cannot read time %.40q; "+
		"write Unix time, or the year first and with seconds, as in 2026-12-21 03:18:19.250", text)
}

// parseCount reads seconds, or milli-, micro- or nanoseconds. The number's size tells its unit.
func parseCount(text string) (at time.Time, ok bool) {
	if text == "" || strings.Trim(text, "0123456789.,") != "" {
		return time.Time{}, false
	}
	wholeText, fractionText, _ := strings.Cut(strings.Replace(text, ",", ".", 1), ".")
	whole, err := strconv.ParseUint(wholeText, 10, 63)
	if err != nil || strings.TrimFunc(fractionText, unicode.IsDigit) != "" {
		return time.Time{}, false
	}
	fraction, err := strconv.ParseFloat("0."+fractionText, 64)
	if err != nil {
		return time.Time{}, false
	}

	const compact = "20060102150405" // as a count, that would be milliseconds in the 27th century
	if len(wholeText) == len(compact) {
		at, err := time.Parse(compact, wholeText)
		return at.Add(time.Duration(fraction * 1e9)), err == nil
	}

	perSecond := uint64(1)
	for whole/perSecond >= 1e11 {
		perSecond *= 1000
	}
	seconds := whole / perSecond
	nanoseconds := (float64(whole%perSecond) + fraction) * 1e9 / float64(perSecond)
	return time.Unix(int64(seconds), int64(nanoseconds+0.5)), true
}

// isAbsoluteTime tells a time from a duration, such as nginx's request_time.
func isAbsoluteTime(text string) bool {
	at, err := parseTime(text)
	return err == nil && at.Year() >= 1990 && at.Year() < 2100
}

// isDate is isAbsoluteTime for a field whose name says nothing, where a number could be anything.
func isDate(text string) bool { return isAbsoluteTime(text) && strings.Contains(text, ":") }

func isCount(text string) bool {
	_, ok := parseCount(text)
	return ok
}

// isYearless says whether text is a time as syslog writes it.
func isYearless(text string) bool { return len(text) == len(time.Stamp) && findSyslogTime(text) != "" }

// rises tells counts that are times from durations and IDs: they go up at least twice as often as down.
func rises(counts []string) bool {
	up, down := 0, 0
	for i := 1; i < len(counts); i++ {
		before, _ := parseCount(counts[i-1])
		after, _ := parseCount(counts[i])
		if after.After(before) {
			up++
		} else if after.Before(before) {
			down++
		}
	}
	return up > 0 && up >= 2*down
}

// parseInUnit reads a count whose unit has been given.
func parseInUnit(text string, unit time.Duration) (time.Time, error) {
	whole, fraction, _ := strings.Cut(text, ".")
	n, wholeErr := strconv.ParseUint(whole, 10, 63)
	part, partErr := strconv.ParseFloat("0."+fraction, 64)
	if wholeErr != nil || partErr != nil {
		return time.Time{}, fmt.Errorf("time %.40q is not a number, as --time-unit says it is", text)
	}
	perSecond := uint64(time.Second / unit)
	nanoseconds := (float64(n%perSecond) + part) * float64(unit)
	return time.Unix(int64(n/perSecond), int64(nanoseconds+0.5)), nil
}

// isClock says whether text is a time of day alone.
func isClock(text string) bool {
	_, err := time.Parse(time.TimeOnly, text)
	return err == nil
}

// findTime returns the first date with a time of day in a text, and where it ends.
func findTime(text string) (found string, end int, ok bool) {
	s, ok := nextStamp(text)
	return text[s.start:s.end], s.end, ok
}

// findUnixTime returns a text's first word if that is Unix time, as Squid's is. A later number could be anything.
func findUnixTime(text string) string {
	text = strings.TrimLeft(text, " [")
	word := text[:len(text)-len(strings.TrimLeft(text, "0123456789."))]
	if !isAbsoluteTime(word) {
		return ""
	}
	return word
}

func findSyslogTime(text string) string {
	stamp := text[:min(len(text), len(time.Stamp))]
	if _, err := time.Parse(time.Stamp, stamp); err != nil {
		return ""
	}
	return stamp
}
