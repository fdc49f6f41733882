package rules

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

const (
	maxPerSecond = 1_000_000
	day          = 24 * time.Hour
)

// A Limit is the rate at which each key of a rule may be used, over all instances. The zero value is no limit.
type Limit struct {
	// Count uses are allowed in each Per, on average.
	Count int
	Per   time.Duration
	// Burst is how many uses a key may save up. Zero stands for a second's worth, and at least one.
	Burst int
	// Shadow means that refusals are counted and shown, but that nothing is refused.
	Shadow bool
}

// IsSet says whether l limits anything.
func (l Limit) IsSet() bool { return l.Count > 0 && l.Per > 0 }

// PerSecond returns the uses a second that l allows. l must be set.
func (l Limit) PerSecond() float64 { return float64(l.Count) / l.Per.Seconds() }

// BurstSize returns Burst, or its default. l must be set.
func (l Limit) BurstSize() int {
	if l.Burst > 0 {
		return l.Burst
	}
	return max(1, int(time.Duration(l.Count)*time.Second/l.Per))
}

// String returns the rate as it is written in a rule, such as "100/s" or "5/10s". It is empty for no limit.
func (l Limit) String() string {
	if !l.IsSet() {
		return ""
	}
	period := formatSeconds(l.Per)
	switch l.Per {
	case time.Second, time.Minute, time.Hour:
		period = strings.TrimPrefix(period, "1")
	case day:
		period = "d"
	}
	return fmt.Sprintf("%d/%s", l.Count, period)
}

// isOnlyLimit says whether the rule is written without a threshold.
func (r Rule) isOnlyLimit() bool {
	return r.Limit.IsSet() && r.Never && r.Interval == 0 && r.Duration == 0
}

// setRate parses a rate such as "100/s". After an error, l is as it was.
func (l *Limit) setRate(text string) error {
	countText, periodText, hasPeriod := strings.Cut(text, "/")
	count, isCount := parseCount(countText)
	if isCount && !hasPeriod {
		return fmt.Errorf(`is %d, without a period; write %[1]d/s for a rate limit, `+
			`or name it "threshold" for the uses that make a key hot`, count)
	}
	if !isCount {
		return fmt.Errorf("is %.60q; write a whole number from 1 to %d and a period, as in 100/s, 20/m or 5/10s",
			text, math.MaxInt32)
	}

	per, isPeriod := parsePeriod(periodText)
	if !isPeriod {
		return fmt.Errorf("is %.60q; write a period of whole seconds from 1s to 24h, as in 100/s, 20/m, 1000/h or 5/10s", text)
	}
	if float64(count) > maxPerSecond*per.Seconds() {
		return fmt.Errorf("is %.60q, above the highest rate; write %d/s or less", text, maxPerSecond)
	}
	l.Count = count
	l.Per = per
	return nil
}

func parseCount(text string) (count int, ok bool) {
	n, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || !isPositiveJavaInt(n, strict) {
		return 0, false
	}
	return int(n), true
}

// parsePeriod reads a unit, such as "min", or a time, such as "10s", "2 hours" or "1m30s".
func parsePeriod(text string) (per time.Duration, ok bool) {
	text = strings.ToLower(strings.ReplaceAll(text, " ", ""))
	unit := strings.TrimLeft(text, "0123456789")
	number := strings.TrimSuffix(text, unit)
	if number == "" {
		number = "1"
	}

	switch unit {
	case "s", "sec", "secs", "second", "seconds":
		text = number + "s"
	case "m", "min", "mins", "minute", "minutes":
		text = number + "m"
	case "h", "hr", "hrs", "hour", "hours":
		text = number + "h"
	case "d", "day", "days":
		return day, number == "1"
	}
	per, err := time.ParseDuration(text)
	return per, err == nil && per >= time.Second && per <= day && per%time.Second == 0
}

func parseBurst(text string) (int, error) {
	burst, ok := parseCount(text)
	if !ok {
		return 0, fmt.Errorf("is %.60q; write a whole number of uses from 1 to %d, or drop it for a second's worth",
			text, math.MaxInt32)
	}
	return burst, nil
}

// checkLimit checks burst and shadow against the limit of the rule that starts on line, and completes a rule that has only a limit.
func (d *ruleDecoder) checkLimit(line int) {
	if !d.rule.Limit.IsSet() {
		d.rule.Limit = Limit{}
		for _, name := range []string{"burst", "shadow"} {
			if d.mode == strict && d.has(name) && !d.has("limit") {
				d.addFault(line, fmt.Errorf("%s goes with limit; add one, such as limit: 100/s, or drop %[1]s", name))
			}
		}
		return
	}

	if d.has("threshold") {
		return
	}
	d.rule.Never = true
	d.rule.Threshold = unreachable
	if d.has("interval") || d.has("duration") {
		d.addFault(line, errors.New("threshold is missing, which interval and duration go with; give one to cache hot keys too, "+
			"or drop them, as a limit has its own period"))
	}
}
