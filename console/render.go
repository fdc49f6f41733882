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

// pages holds each page's template, joined with the layout and the shared parts.
type pages map[string]*template.Template

func parsePages() (pages, error) {
	files, err := fs.Glob(pageFiles, "pages/*.html")
	if err != nil {
		return nil, err
	}

	all := pages{}
	for _, file := range files {
		layout := template.New("layout.html").Funcs(templateFunctions())
		parsed, err := layout.ParseFS(pageFiles, "pages/layout.html", "pages/parts.html", file)
		if err != nil {
			return nil, err
		}
		name := strings.TrimSuffix(path.Base(file), ".html")
		all[name] = parsed
	}
	return all, nil
}

// A frame is what every page has around its own data.
type frame[Data any] struct {
	Page     string
	App      string
	Account  store.Account
	NoLogin  bool
	Notice   string   // of what was just done
	Caution  string   // about what was just done or tried
	Undo     string   // the key that was just ignored
	Problem  string   // with what was just tried
	Warnings []string // about the console itself
	Query    url.Values
	Data     Data
}

// notice returns the text for a page's ?done=. The texts are fixed,
// so that a link cannot make the console show someone else's words.
func notice(done string) string {
	return map[string]string{
		"pin":        "The key is pinned.",
		"unpin":      "The key is no longer pinned, and has cooled.",
		"invalidate": "Every instance is dropping the key's value.",
		"remove":     "The key has cooled. It turns hot again if it reaches its threshold anew.",
		"ignore":     "The key is no longer counted or limited. If it is hot, it cools when its duration ends.",
		"unignore":   "The key is counted again.",
		"rules":      "The rules are saved, and in force.",
		"password":   "The password is changed. Sign in with the new one.",
		"revoke":     "The token is revoked.",
		"account":    "The accounts are updated.",
	}[done]
}

// render answers with a page. A problem is shown on it, and sets the status.
func render[Data any](c *Console, r *request, name string, data Data, problem error) error {
	f := frame[Data]{
		Page:    name,
		App:     r.app,
		Account: r.account,
		NoLogin: c.config.NoLogin,
		Query:   r.Form,
		Data:    data,
	}
	if problem != nil {
		f.Problem = show.Lines(problem.Error())
	} else {
		f.Notice = notice(r.Form.Get("done"))
		f.Undo = c.undoable(r)
	}
	failedOnPattern := problem != nil && name == "hot" && patternWarning(r.Form.Get("key")) != ""
	if failedOnPattern || r.Form.Has("literal") {
		f.Caution = looksLikePattern
	}
	signedIn := r.account.Name != ""
	if signedIn {
		f.Warnings = c.warnings()
	}

	// A buffer lets a failed template be answered with an error, rather than half a page.
	var html bytes.Buffer
	if err := c.pages[name].Execute(&html, f); err != nil {
		return err
	}
	r.out.Header().Set("Content-Type", "text/html; charset=utf-8")
	r.out.WriteHeader(statusOf(problem))
	_, _ = html.WriteTo(r.out) // Only the connection can fail.
	return nil
}

// undoable returns the key in ?undo= if it is ignored, and the account may change that.
func (c *Console) undoable(r *request) string {
	key := r.Form.Get("undo")
	if key == "" || !r.account.CanEdit(r.app) || !c.isIgnored(r.app, proto.UnescapeKey(key)) {
		return ""
	}
	return key
}

// renderProblem shows the page that a form is on, with what went wrong.
func renderProblem[Data any](c *Console, r *request, name string, load func(*request) (Data, error), problem error) error {
	data, err := load(r)
	if err != nil {
		return err
	}
	return render(c, r, name, data, problem)
}

// page returns a handler that shows the result of load in the template of this name.
func page[Data any](c *Console, name string, load func(*request) (Data, error)) handler {
	return func(r *request) error {
		data, err := load(r)
		if err != nil {
			return err
		}
		return render(c, r, name, data, nil)
	}
}

// warnings says what is wrong with the console itself.
func (c *Console) warnings() []string {
	const (
		etcdIsDown = "etcd has not answered for %s, so what you see may be out of date. " +
			"Workers and clients go on without it. Cause: %v"
		storeHasFailed = "History is not being stored. Check the free space in the data directory. Cause: %v"
	)

	var warnings []string
	if outage, err := c.follower.Stale(); err != nil {
		warnings = append(warnings, fmt.Sprintf(etcdIsDown, durationText(outage), err))
	}
	if err := c.receiver.StoreError(); err != nil {
		warnings = append(warnings, fmt.Sprintf(storeHasFailed, err))
	}
	return warnings
}
