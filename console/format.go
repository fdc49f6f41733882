package console

import (
	"html/template"
	"net/url"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/proto"
)

// maxShownKey is how many characters of a key a page shows.
const maxShownKey = 120

// templateFunctions returns what the pages call to format values.
func templateFunctions() template.FuncMap {
	return template.FuncMap{
		"text":      keyText,
		"short":     shortKeyText,
		"int":       show.Number[int],
		"int64":     show.Number[int64],
		"rate":      show.Number[float64],
		"bytes":     show.Bytes,
		"percent":   show.Percent[int64],
		"appURL":    appURL,
		"join":      func(list []string) string { return strings.Join(list, ", ") },
		"when":      func(t time.Time) string { return t.UTC().Format(time.DateTime) },
		"until":     func(t time.Time) string { return durationText(time.Until(t)) },
		"since":     func(t time.Time) string { return durationText(time.Since(t)) },
		"span":      durationText,
		"diffClass": diffClass,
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
