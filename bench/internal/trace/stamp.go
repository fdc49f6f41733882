package trace

import (
	"strings"
	"time"
)

// A stamp is a date with a time of day, and where it stands in a text.
type stamp struct {
	time       time.Time
	start, end int
}

// nextStamp finds the first stamp in a text. It looks for a time of day, and then for a
// date around it, which is many times faster than a regular expression for each form.
func nextStamp(text string) (stamp, bool) {
	for colon := 0; ; colon++ {
		next := strings.IndexByte(text[colon:], ':')
		if next < 0 {
			return stamp{}, false
		}
		colon += next
		if s, found := stampAt(text, colon); found {
			return s, true
		}
	}
}

// stampAt reads the stamp whose hour ends at colon.
func stampAt(text string, colon int) (stamp, bool) {
	after := cursor{text: text, at: colon, step: 1}
	after.skip(":")
	minute := after.number(2, 2)
	hasSeconds := after.skip(":")
	second := after.number(2, 2)
	before := cursor{text: text, at: colon, step: -1}
	hour := before.number(1, 2)
	if !hasSeconds || after.failed || before.failed || hour > 23 || minute > 59 || second > 60 {
		return stamp{}, false
	}

	afterSeconds := after.at
	nanoseconds := after.fraction()
	// Without a fraction, a further colon shows that this was the "26:10:00" of "2026:10:00:00".
	if (after.at == afterSeconds && after.skip(":")) || after.skip(" AM") || after.skip(" PM") {
		return stamp{}, false
	}
	offset := after.zone()

	year, month, day, found := readDate(&before, &after)
	at := time.Date(year, month, day, hour, minute, second, nanoseconds, time.UTC)
	valid := found && time.Date(year, month, day, 0, 0, 0, 0, time.UTC).Month() == month // it would roll over
	return stamp{time: at.Add(-offset), start: before.at, end: after.at}, valid
}

// readDate reads backwards from a time of day. A month in digits needs the year first, or it would be ambiguous.
func readDate(before, after *cursor) (year int, month time.Month, day int, found bool) {
	if !before.skip(" - ") && !before.skipOne("T :_\t") {
		return 0, 0, 0, false
	}
	start := *before

	// 2026-12-21 and 2026/12/21
	day = before.number(1, 2)
	before.needOne("-/.")
	month = time.Month(before.number(1, 2))
	before.needOne("-/.")
	year = before.number(4, 4)
	if !before.failed {
		return year, month, day, true
	}

	// 21/Dec/2026, and Mon, 21 Dec 2026
	*before = start
	year = before.number(4, 4)
	before.needOne("-/ ")
	month = before.month()
	before.needOne("-/ ")
	day = before.number(1, 2)
	if !before.failed {
		before.skipWeekday(", ")
		return year, month, day, true
	}

	// Mon Dec 21 03:18:19 2026
	*before = start
	day = before.number(1, 2)
	before.needOne(" ")
	before.skip(" ")
	month = before.month()
	before.skipWeekday(" ")
	after.needOne(" ")
	year = after.number(4, 4)
	return year, month, day, !before.failed && !after.failed
}

// A cursor reads a text in either direction. Once it has failed, what it returns means nothing.
type cursor struct {
	text   string
	at     int // between two bytes
	step   int // 1 or -1
	failed bool
}

// peek returns the next n bytes, or "" if there are fewer.
func (c *cursor) peek(n int) string {
	from, to := min(c.at, c.at+n*c.step), max(c.at, c.at+n*c.step)
	if from < 0 || to > len(c.text) {
		return ""
	}
	return c.text[from:to]
}

func (c *cursor) skip(text string) bool {
	found := c.peek(len(text)) == text
	if found {
		c.at += len(text) * c.step
	}
	return found
}

func (c *cursor) skipOne(choices string) bool {
	next := c.peek(1)
	return next != "" && strings.Contains(choices, next) && c.skip(next)
}

func (c *cursor) needOne(choices string) {
	if !c.skipOne(choices) {
		c.failed = true
	}
}

// digits takes up to most digits.
func (c *cursor) digits(most int) string {
	start := c.at
	for range most {
		next := c.peek(1)
		if next == "" || next[0] < '0' || next[0] > '9' {
			break
		}
		c.at += c.step
	}
	return c.text[min(start, c.at):max(start, c.at)]
}

func (c *cursor) number(least, most int) (n int) {
	digits := c.digits(most)
	c.failed = c.failed || len(digits) < least
	for _, digit := range []byte(digits) {
		n = n*10 + int(digit-'0')
	}
	return n
}

func (c *cursor) month() time.Month {
	name := c.peek(3)
	for month := time.January; month <= time.December; month++ {
		if strings.EqualFold(name, month.String()[:3]) {
			c.skip(name)
			return month
		}
	}
	c.failed = true
	return 0
}

func (c *cursor) skipWeekday(gap string) {
	for day := time.Sunday; day <= time.Saturday; day++ {
		if c.skip(day.String()[:3] + gap) {
			return
		}
	}
}

// fraction returns a second's fraction in nanoseconds. After a comma it has three digits, or it is the next column.
func (c *cursor) fraction() (nanoseconds int) {
	start := *c
	afterComma := c.skip(",")
	if !afterComma && !c.skip(".") {
		return 0
	}
	digits := c.digits(12)
	if digits == "" || (afterComma && (len(digits) != 3 || c.peek(1) == ",")) {
		*c = start
		return 0
	}

	scale := int(time.Second)
	for _, digit := range []byte(digits) {
		scale /= 10
		nanoseconds += scale * int(digit-'0')
	}
	return nanoseconds
}

// zone returns how far ahead of UTC a time is. One without a zone is taken for UTC.
func (c *cursor) zone() time.Duration {
	if c.skip("Z") || c.skip(" UTC") || c.skip(" GMT") {
		return 0
	}

	start := *c
	spaced := c.skip(" ")
	sign := c.peek(1)
	c.needOne("+-")
	offset := time.Duration(c.number(2, 2)) * time.Hour
	if c.skip(":") || spaced {
		offset += time.Duration(c.number(2, 2)) * time.Minute
	} else {
		offset += time.Duration(c.number(0, 2)) * time.Minute
	}

	if c.failed {
		*c = start
		return 0
	}
	c.skip(" UTC") // Go's own form has both
	if sign == "-" {
		return -offset
	}
	return offset
}
