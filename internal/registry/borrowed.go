package registry

import (
	"context"
	"errors"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

var errLockedOut = errors.New("etcd refuses the token of the client in Config.Etcd, and refuses its logins " +
	"for carrying that token, as etcd 3.4 does; make a new etcd client, or give Endpoints, Username and " +
	"Password in place of Config.Etcd")

// repeatIfLoggedIn is repeat for a borrowed client, which logs in by itself. Once etcd 3.4 has forgotten that
// client's token, each call retries a failing login until its deadline. Nothing outside the client can clear
// the token, so this checks the token first, and does not send the request if the client is locked out.
func (r *Registry) repeatIfLoggedIn(
	ctx context.Context, client *clientv3.Client, timeouts schedule, send request,
) error {
	err := r.repeat(ctx, client, timeouts, tryToken)
	if isStaleToken(err) {
		err = r.login.inTurn(ctx, func() error { return r.repeat(ctx, client, loginSchedule(), r.login.try) })
	}
	if isStaleToken(err) {
		return errLockedOut
	}
	if err != nil {
		return err
	}
	return r.repeat(ctx, client, timeouts, send)
}

// tryToken makes a cheap call with the client's token.
func tryToken(ctx context.Context, client *clientv3.Client) error {
	err := withoutLogin(ctx, func(ctx context.Context, options ...grpc.CallOption) error {
		count := &etcdserverpb.RangeRequest{Key: []byte(LogSwitch), CountOnly: true, Serializable: true}
		_, err := etcdserverpb.NewKVClient(client.ActiveConnection()).Range(ctx, count, options...)
		return err
	})
	if errors.Is(err, rpctypes.ErrPermissionDenied) { // The token itself was accepted.
		return nil
	}
	return err
}

// try makes one login, to see whether the borrowed client could log in. The caller holds l.turn.
func (l *login) try(ctx context.Context, client *clientv3.Client) error {
	err := withoutLogin(ctx, func(ctx context.Context, options ...grpc.CallOption) error {
		user := &etcdserverpb.AuthenticateRequest{Name: l.user, Password: l.latest}
		_, err := etcdserverpb.NewAuthClient(client.ActiveConnection()).Authenticate(ctx, user, options...)
		return err
	})
	if errors.Is(err, rpctypes.ErrAuthNotEnabled) {
		return nil
	}
	return err
}

// withoutLogin makes a call, and ends it as soon as etcd refuses the token, before the client can log in.
func withoutLogin(ctx context.Context, call func(context.Context, ...grpc.CallOption) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	endIfRefused := grpc.OnFinish(func(err error) {
		if isStaleToken(err) {
			cancel(err)
		}
	})

	err := call(ctx, grpc.WaitForReady(true), endIfRefused)
	if cause := context.Cause(ctx); isStaleToken(cause) {
		err = cause
	}
	return rpctypes.Error(connectionFailure(err))
}
