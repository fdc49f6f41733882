package console

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
)

// A request is an HTTP request, with who sent it and where to write the answer.
type request struct {
	*http.Request
	out     http.ResponseWriter
	account store.Account // zero on a route that is open to anyone
	app     string        // from the path, if it has one
}

// A handler answers a request, or returns why it cannot.
type handler func(*request) error

func (r *request) forAPI() bool { return strings.HasPrefix(r.URL.Path, "/api/") }

func (r *request) readForm() error {
	// The API's bodies are JSON, whatever type curl gives them, so only its query is a form.
	if r.forAPI() {
		r.Form = r.URL.Query()
		return nil
	}
	if err := r.ParseForm(); err != nil {
		return invalid("cannot read the form: %v", err)
	}
	return nil
}

// numberParam reads a parameter from 1 to highest, or returns fallback if it is absent.
func (r *request) numberParam(name string, fallback, highest int64) (int64, error) {
	text := r.FormValue(name)
	if text == "" {
		return fallback, nil
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < 1 || n > highest {
		return 0, invalid("%s is %.40q; give a whole number from 1 to %d", name, text, highest)
	}
	return n, nil
}

// switchParam reads a parameter that is off unless it is given.
func (r *request) switchParam(name string) (bool, error) {
	text := r.FormValue(name)
	if text == "" {
		return false, nil
	}
	on, err := strconv.ParseBool(text)
	if err != nil {
		return false, invalid("%s is %.40q; give 1 or 0", name, text)
	}
	return on, nil
}

// timeParam reads a parameter, or returns the zero time if it is absent.
// A time without a zone, as browsers send it, is UTC.
func (r *request) timeParam(name string) (time.Time, error) {
	text := r.FormValue(name)
	if text == "" {
		return time.Time{}, nil
	}
	layouts := []string{time.RFC3339, "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly}
	for _, layout := range layouts {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, invalid("%s is %.40q; write a time such as 2026-12-21T03:18:00Z", name, text)
}

// redirect sends the browser to GET target, so that reloading after a form repeats nothing.
func (r *request) redirect(target string) {
	http.Redirect(r.out, r.Request, target, http.StatusSeeOther)
}
