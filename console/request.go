package console

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
)

const maxBody = 4 << 20 // 1 MiB of rules, encoded for a form

// A request is one that has been let in, with the way to answer it.
type request struct {
	*http.Request
	out     http.ResponseWriter
	account store.Account
	app     string // from the path, if it has one
}

// A refusal is an error that is the caller's to mend.
type refusal struct {
	status  int
	message string
}

func (r refusal) Error() string { return r.message }

func refuse(status int, format string, args ...any) error {
	return refusal{status, fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) error { return refuse(http.StatusBadRequest, format, args...) }

func statusOf(err error) int {
	var r refusal
	switch {
	case err == nil:
		return http.StatusOK
	case errors.As(err, &r):
		return r.status
	case errors.Is(err, store.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, store.ErrLastAdmin), errors.Is(err, store.ErrTokenExists), errors.Is(err, registry.ErrChanged):
		return http.StatusConflict
	case errors.Is(err, registry.ErrNoRule):
		return http.StatusBadRequest
	}
	return http.StatusServiceUnavailable // etcd, a worker or the database
}

func (r *request) forAPI() bool { return strings.HasPrefix(r.URL.Path, "/api/") }

// number reads a query parameter from 1 to most, or returns standard if it is absent.
func (r *request) number(name string, standard, most int64) (int64, error) {
	text := r.FormValue(name)
	if text == "" {
		return standard, nil
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < 1 || n > most {
		return 0, invalid("%s is %.40q; give a whole number from 1 to %d", name, text, most)
	}
	return n, nil
}

func writeJSON(out http.ResponseWriter, status int, value any) {
	out.Header().Set("Content-Type", "application/json")
	out.WriteHeader(status)
	_ = json.NewEncoder(out).Encode(value) // only the connection can fail
}

// A handler answers a request, or returns why it cannot.
type handler func(*request) error

// done is the answer of a call that has nothing to tell.
type done struct{}

// get answers in JSON.
func get[Out any](do func(*request) (Out, error)) handler {
	return func(r *request) error {
		out, err := do(r)
		if err == nil {
			writeJSON(r.out, http.StatusOK, out)
		}
		return err
	}
}

// call is get for a request with a JSON body.
func call[In, Out any](do func(*request, In) (Out, error)) handler {
	return get(func(r *request) (out Out, err error) {
		var in In
		decoder := json.NewDecoder(r.Body)
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&in); errors.Is(err, io.EOF) {
			return out, invalid("the request needs a JSON body")
		} else if err != nil {
			return out, invalid("cannot read the body: %v", err)
		}
		return do(r, in)
	})
}

// redirect ends a form's POST with a GET, so that reloading repeats nothing.
func (r *request) redirect(target string, err error) error {
	if err == nil {
		http.Redirect(r.out, r.Request, target, http.StatusSeeOther)
	}
	return err
}
