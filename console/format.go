package console

import (
	"html/template"
	"math"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/hotkey/hotkey/console/internal/chart"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/proto"
)

// maxShownKey is how many characters of a key a page shows.
const maxShownKey = 120

// minuteLayout is a minute as a browser's field holds it.
const minuteLayout = "2006-01-02T15:04"

// templateFunctions returns what the pages call to format values.
func templateFunctions() template.FuncMap {
	return template.FuncMap{
		"text":        keyText,
		"short":       shortKeyText,
		"int":         show.Number[int],
		"int64":       show.Number[int64],
		"rate":        chart.Rate,
		"mark":        chart.Mark,
		"trend":       chart.Trend,
		"share":       shareText,
		"shareOf":     func(part, whole float64) string { return shareText(min(1, part/whole)) },
		"ofThreshold": thresholdText,
		"bytes":       show.Bytes,
		"byteRate":    func(rate float64) string { return show.Bytes(int64(math.Round(rate))) },
		"percent":     show.Percent[int64],
		"appURL":      appURL,
		"keyURL":      keyURL,
		"minuteURL":   minuteURL,
		"minute":      func(t time.Time) string { return t.UTC().Format(minuteLayout) },
		"tone":        stateTone,
		"fix":         refusalFix,
		"join":        func(list []string) string { return strings.Join(list, ", ") },
		"when":        func(t time.Time) string { return t.UTC().Format(time.DateTime) },
		"until":       func(t time.Time) string { return durationText(time.Until(t)) },
		"since":       func(t time.Time) string { return durationText(time.Since(t)) },
		"span":        durationText,
		"diffClass":   diffClass,
	}
}

// keyText makes visible what a key holds that a browser would hide or obey.
func keyText(key string) string { return show.Text(proto.UnescapeKey(key)) }

func shortKeyText(key string) string {
	text := keyText(key)
	if utf8.RuneCountInString(text) <= maxShownKey {
		return text
	}
	return string([]rune(text)[:maxShownKey]) + "…"
}

// durationText rounds to seconds and drops zeros at the end: 1h0m0s is "1h", and 2m0s is "2m".
func durationText(d time.Duration) string {
	text := max(0, d).Round(time.Second).String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

// diffClass returns the CSS class for a line of a diff.
func diffClass(line string) string {
	switch {
	case strings.HasPrefix(line, "+"):
		return "added"
	case strings.HasPrefix(line, "-"):
		return "removed"
	default:
		return ""
	}
}

func appURL(app string) string { return "/apps/" + url.PathEscape(app) }

func keyURL(app, key string) string { return appURL(app) + "/key?key=" + url.QueryEscape(key) }

func minuteURL(app string, t time.Time) string {
	return appURL(app) + "/busiest?at=" + t.UTC().Format(minuteLayout)
}

// shareText returns a share from 0 to 1 as a percentage.
func shareText(share float64) string {
	if math.IsNaN(share) { // It is a share of nothing.
		return "–"
	}
	return strconv.FormatFloat(100*share, 'f', 1, 64) + "%"
}

// thresholdText returns how a rate compares with a threshold: "40%" below it, and "2.5×" from it on.
func thresholdText(ratio float64) string {
	switch {
	case ratio < 1:
		return strconv.Itoa(int(100*ratio)) + "%"
	case ratio < 10:
		return strconv.FormatFloat(ratio, 'f', 1, 64) + "×"
	default:
		return show.Number(ratio) + "×"
	}
}

// stateTone returns the CSS class for the state of an app or a worker.
func stateTone(state string) string {
	switch state {
	case "working", "serving":
		return "good"
	case "refused", "broken rules", "lost":
		return "bad"
	case "no clients":
		return ""
	default:
		return "warning"
	}
}

// refusalFix returns the fix for those reasons whose advice, as a worker gives it, has only the cause.
func refusalFix(reason string) string {
	switch reason {
	case "bad_token":
		return "Give the clients the app's token in Config.Token. Java clients cannot send one."
	case "wrong_group":
		return "Check the clients' app name, and the worker's --group."
	default:
		return ""
	}
}
