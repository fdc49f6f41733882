package console

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"reflect"
)

// empty is the answer of a call that has nothing to tell.
type empty struct{}

// api returns a handler that answers with the result of do, in JSON.
func api[Out any](do func(*request) (Out, error)) handler {
	return func(r *request) error {
		out, err := do(r)
		if err != nil {
			return err
		}
		writeJSON(r.out, http.StatusOK, out)
		return nil
	}
}

// apiWithBody is like api, and also passes the request's JSON body to do.
func apiWithBody[In, Out any](do func(*request, In) (Out, error)) handler {
	return api(func(r *request) (Out, error) {
		var in In
		if err := readJSON(r.Body, &in); err != nil {
			var none Out
			return none, err
		}
		return do(r, in)
	})
}

func readJSON(body io.Reader, value any) error {
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()

	err := decoder.Decode(value)
	if errors.Is(err, io.EOF) {
		return invalid("the request needs a JSON body")
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		field := cmp.Or(wrong.Field, "the body")
		return invalid("give %s for %s, and not a JSON %.40s", jsonKind(wrong.Type), field, wrong.Value)
	}
	if err != nil {
		return invalid("cannot read the body: %v", err)
	}
	return nil
}

// jsonKind says what JSON must hold to be read into a Go type.
func jsonKind(t reflect.Type) string {
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Int32:
		return fmt.Sprint("a whole number up to ", math.MaxInt32)
	case reflect.Int, reflect.Int64:
		return "a whole number"
	case reflect.Slice:
		return "a list"
	default:
		return "an object"
	}
}

func writeJSON(out http.ResponseWriter, status int, value any) {
	out.Header().Set("Content-Type", "application/json")
	out.WriteHeader(status)
	_ = json.NewEncoder(out).Encode(value) // Only the connection can fail.
}

// orEmpty keeps a list from being null in JSON.
func orEmpty[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}
