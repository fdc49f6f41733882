package registry

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/hotkey/hotkey/internal/pace"
)

// The bounds of the exponential backoff between attempts.
const (
	minRetryPause = 10 * time.Millisecond
	maxRetryPause = 500 * time.Millisecond
)

// A request is one call to etcd. etcd's client sends each call to the next
// member in turn, so a request of several calls could meet a bad member every time.
// It may run again after an attempt that took effect but lost its answer.
type request func(context.Context, *clientv3.Client) error

// A schedule is the timeouts of a request's successive attempts. Only an attempt that
// times out moves on to the next timeout. Their sum is the timeout of the whole request.
type schedule []time.Duration

// usualSchedule starts short, since a member that is cut off from its peers holds
// calls until it notices. It ends long, for an etcd that is merely slow.
func usualSchedule() schedule {
	return schedule{time.Second, time.Second, 2 * time.Second, 4 * time.Second}
}

func (s schedule) total() (sum time.Duration) {
	for _, timeout := range s {
		sum += timeout
	}
	return sum
}

// call makes a request until a member with a leader answers it, and explains its failure.
func (r *Registry) call(ctx context.Context, send request) error {
	return r.callOn(ctx, usualSchedule(), send)
}

func (r *Registry) callOn(ctx context.Context, timeouts schedule, send request) error {
	client, err := r.connect()
	if err != nil {
		return r.explain(err)
	}
	ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), timeouts.total())
	defer cancel()

	switch {
	case r.login == nil:
		err = r.repeat(ctx, client, timeouts, send)
	case r.isBorrowed():
		err = r.repeatIfLoggedIn(ctx, client, timeouts, send)
	default:
		err = r.repeatWithLogin(ctx, client, timeouts, send)
	}
	return r.explain(err)
}

// repeat retries a request until it succeeds or fails permanently, or until ctx ends.
func (r *Registry) repeat(ctx context.Context, client *clientv3.Client, timeouts schedule, send request) error {
	backoff := pace.Backoff{Min: minRetryPause, Max: maxRetryPause}
	for {
		attempt, cancel := context.WithTimeout(ctx, timeouts[0])
		err := rpctypes.Error(send(attempt, client))
		timedOut := attempt.Err() != nil
		cancel()

		if !isTransient(err) {
			r.lastFailure.Store(nil)
			return err
		}
		if client.Ctx().Err() != nil {
			return fmt.Errorf("the etcd client has been closed: %w", client.Ctx().Err())
		}

		if !isTimeout(err) {
			r.lastFailure.Store(&err)
		} else if ctx.Err() == nil { // An attempt cut short by ctx says nothing about etcd.
			r.lastFailure.Store(nil)
		}
		if timedOut && len(timeouts) > 1 {
			timeouts = timeouts[1:]
		}
		if err := pace.Sleep(ctx, jitter(backoff.Next())); err != nil {
			return err
		}
	}
}

// isTransient says whether another attempt, or another member, may do better.
func isTransient(err error) bool {
	if errors.Is(err, rpctypes.ErrTooManyRequests) {
		return true
	}
	if isStaleToken(err) {
		return false
	}

	code := status.Code(err)
	var answer rpctypes.EtcdError
	if errors.As(err, &answer) {
		code = answer.Code()
	}
	switch code {
	case codes.Unavailable, codes.DeadlineExceeded, codes.Canceled, codes.Internal:
		return true
	case codes.Unknown: // such as a proposal that raft dropped, or a context's own error
		return true
	default:
		return false
	}
}

// isTimeout says whether err is a bare timeout or cancellation, on either side, with no cause.
func isTimeout(err error) bool {
	code := status.Code(err)
	if code == codes.DeadlineExceeded || code == codes.Canceled {
		return true
	}
	message := rpctypes.ErrorDesc(err)
	return message == context.DeadlineExceeded.Error() || message == context.Canceled.Error()
}

// explain adds the fix to the errors that have a known one, and returns others, and nil, as they are.
func (r *Registry) explain(err error) error {
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return r.explainTimeout()
	case errors.Is(err, rpctypes.ErrAuthFailed), errors.Is(err, rpctypes.ErrUserEmpty):
		return fmt.Errorf("%w; check the etcd user and password", err)
	case errors.Is(err, rpctypes.ErrPermissionDenied):
		return fmt.Errorf("%w; grant the etcd user its role as docs/security.md lists it", err)
	}
	return err
}

func (r *Registry) explainTimeout() error {
	endpoints := strings.Join(r.config.Endpoints, ",")
	cause := "no answer"
	if last := r.lastFailure.Load(); last != nil {
		cause = rpctypes.ErrorDesc(*last)
		var answer rpctypes.EtcdError
		if errors.As(*last, &answer) {
			return fmt.Errorf("etcd at %s cannot serve requests (%s); "+
				"check that most of its members are running and reach each other", endpoints, cause)
		}
	}
	return fmt.Errorf("cannot reach etcd at %s (%s); check that it is running, its address and the TLS settings",
		endpoints, cause)
}

// revealConnectionFailure is a gRPC interceptor. gRPC knows why it could not
// connect in time, but etcd's client would report only the timeout.
func revealConnectionFailure(
	ctx context.Context, method string, request, reply any,
	conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
) error {
	return connectionFailure(invoke(ctx, method, request, reply, conn, options...))
}

// connectionFailure returns the connection error that gRPC quotes in a timeout's message, or else err.
func connectionFailure(err error) error {
	if status.Code(err) != codes.DeadlineExceeded {
		return err
	}
	_, cause, found := strings.Cut(rpctypes.ErrorDesc(err), "desc = ")
	if !found {
		return err
	}
	return status.Error(codes.Unavailable, strings.Trim(cause, `"`))
}

// jitter returns between half of d and all of it, so that instances do not act in step.
func jitter(d time.Duration) time.Duration { return pace.Between(d/2, d) }
