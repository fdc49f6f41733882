package console

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/hotkey/hotkey/console/internal/auth"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
)

// A refusal is an error that the caller can fix, with the status to answer it with.
type refusal struct {
	status  int
	message string
}

func (r refusal) Error() string { return r.message }

func refuse(status int, format string, args ...any) error {
	return refusal{status: status, message: fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) error {
	return refuse(http.StatusBadRequest, format, args...)
}

func forbidden(r *request) error {
	return refuse(http.StatusForbidden, "account %q may not do this; ask an admin", r.account.Name)
}

func statusOf(err error) int {
	var refused refusal
	switch {
	case err == nil:
		return http.StatusOK
	case errors.As(err, &refused):
		return refused.status
	case errors.Is(err, registry.ErrNoRule), errors.Is(err, registry.ErrNeverHot), errors.Is(err, auth.ErrPasswordLength):
		return http.StatusBadRequest
	case errors.Is(err, auth.ErrWrongSetupCode):
		return http.StatusForbidden
	case errors.Is(err, store.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, store.ErrLastAdmin), errors.Is(err, store.ErrTokenExists), errors.Is(err, registry.ErrChanged):
		return http.StatusConflict
	case errors.Is(err, store.ErrPasswordChanged):
		return http.StatusConflict
	case errors.Is(err, auth.ErrTooManyGuesses):
		return http.StatusTooManyRequests
	default: // etcd, a worker or the database has failed.
		return http.StatusServiceUnavailable
	}
}
