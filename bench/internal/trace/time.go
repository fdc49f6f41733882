package trace

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// parseTime reads a date with the year first, or a count since 1970 or since the trace's start.
func parseTime(text string) (time.Time, error) {
	text = strings.TrimSpace(text)
	if at, ok := parseCount(text); ok {
		return at, nil
	}

	plain := strings.NewReplacer("T", " ", "/", "-").Replace(strings.TrimSuffix(text, " UTC"))
	for _, zone := range []string{"", "Z07:00", "Z0700", " Z0700", " Z07:00", "Z07"} {
		if at, err := time.Parse("2006-1-2 15:04:05"+zone, plain); err == nil {
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf("cannot read time %.40q; "+
		"write Unix time, or the year first and with seconds, as in 2026-12-21 03:18:19.250", text)
}

// parseCount reads seconds, or milli-, micro- or nanoseconds. The number's size tells its unit.
func parseCount(text string) (at time.Time, ok bool) {
	wholeText, fractionText, _ := strings.Cut(strings.Replace(text, ",", ".", 1), ".")
	whole, err := strconv.ParseUint(wholeText, 10, 63)
	if err != nil || strings.TrimFunc(fractionText, unicode.IsDigit) != "" {
		return time.Time{}, false
	}
	fraction, err := strconv.ParseFloat("0."+fractionText, 64)
	if err != nil {
		return time.Time{}, false
	}

	perSecond := uint64(1)
	for whole/perSecond >= 1e11 {
		perSecond *= 1000
	}
	seconds := whole / perSecond
	nanoseconds := (float64(whole%perSecond) + fraction) * 1e9 / float64(perSecond)
	return time.Unix(int64(seconds), int64(nanoseconds+0.5)), true
}
