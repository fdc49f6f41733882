package console

import (
	"bytes"
	"embed"
	"fmt"
	"html/template"
	"io/fs"
	"net/url"
	"path"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/proto"
)

var (
	//go:embed pages
	pageFiles embed.FS
	//go:embed static
	assets embed.FS
)

// pages holds each page's template, joined with the layout.
type pages map[string]*template.Template

func parsePages() (pages, error) {
	functions := template.FuncMap{
		"text":    keyText,
		"short":   func(key string) string { return shorten(keyText(key), 120) },
		"int":     show.Number[int],
		"int64":   show.Number[int64],
		"rate":    show.Number[float64],
		"bytes":   show.Bytes,
		"percent": show.Percent[int64],
		"appURL":  appURL,
		"join":    func(list []string) string { return strings.Join(list, ", ") },
		"when":    func(t time.Time) string { return t.UTC().Format(time.DateTime) },
		"until":   func(t time.Time) string { return span(time.Until(t)) },
		"since":   func(t time.Time) string { return span(time.Since(t)) },
		"span":    span,
		"change":  func(line string) string { return map[byte]string{'+': "added", '-': "removed"}[line[0]] },
	}
	files, err := fs.Glob(pageFiles, "pages/*.html")
	all := pages{}
	for _, file := range files {
		if err == nil {
			all[strings.TrimSuffix(path.Base(file), ".html")], err = template.New("layout.html").Funcs(functions).ParseFS(pageFiles, "pages/layout.html", file)
		}
	}
	return all, err
}

// keyText makes visible what a key holds that a browser would hide or obey.
func keyText(key string) string { return show.Text(proto.UnescapeKey(key)) }

func shorten(text string, most int) string {
	if utf8.RuneCountInString(text) <= most {
		return text
	}
	return string([]rune(text)[:most]) + "…"
}

func span(d time.Duration) string {
	text := max(0, d).Round(time.Second).String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.Replace(strings.TrimSuffix(text, "0s"), "h0m", "h", 1)
	}
	return text
}

func appURL(app string) string { return "/apps/" + url.PathEscape(app) }

// A frame is what every page has around its own data.
type frame[Data any] struct {
	Page     string
	App      string
	Account  store.Account
	NoLogin  bool
	Notice   string   // of what was just done
	Problem  string   // with what was just tried
	Warnings []string // about the console itself
	Query    url.Values
	Data     Data
}

// notice returns the text for a page's ?done=. Only these can be shown, so a link cannot put words in the console's mouth.
func notice(done string) string {
	return map[string]string{
		"pin":        "The key is pinned.",
		"unpin":      "The key is no longer pinned, and has cooled.",
		"invalidate": "Every instance is dropping the key's value.",
		"ignore":     "The key is no longer counted. If it is hot, it cools when its duration ends.",
		"unignore":   "The key is counted again.",
		"rules":      "The rules are saved, and in force.",
		"password":   "The password is changed. Sign in with the new one.",
		"revoke":     "The token is revoked.",
		"account":    "The accounts are updated.",
	}[done]
}

// render answers with a page. A problem is shown on it, and sets the status.
func render[Data any](c *Console, r *request, name string, data Data, problem error) error {
	f := frame[Data]{Page: name, App: r.app, Account: r.account, NoLogin: c.config.NoLogin, Query: r.Form, Data: data}
	if problem != nil {
		f.Problem = show.Lines(problem.Error())
	} else {
		f.Notice = notice(r.Form.Get("done"))
	}
	if r.account.Name != "" {
		f.Warnings = c.warnings()
	}
	var html bytes.Buffer
	if err := c.pages[name].Execute(&html, f); err != nil {
		return err
	}
	r.out.Header().Set("Content-Type", "text/html; charset=utf-8")
	r.out.WriteHeader(statusOf(problem))
	_, _ = html.WriteTo(r.out) // only the connection can fail
	return nil
}

// page is get for people.
func page[Data any](c *Console, name string, load func(*request) (Data, error)) handler {
	return func(r *request) error {
		data, err := load(r)
		if err != nil {
			return err
		}
		return render(c, r, name, data, nil)
	}
}

func (c *Console) warnings() (warnings []string) {
	if since, err := c.follower.Stale(); err != nil {
		warnings = append(warnings, fmt.Sprintf("etcd has not answered for %s, so what you see may be out of date. Workers and clients go on without it. Cause: %v", span(since), err))
	}
	if err := c.recorder.failure.Load(); err != nil {
		warnings = append(warnings, fmt.Sprintf("History is not being stored. Check the free space in the data directory. Cause: %v", *err))
	}
	return warnings
}
