package registry

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/hotkey/hotkey/internal/pace"
)

// The bounds of the backoff between logins, each of which costs etcd a password
// hash. The backoff doubles with each refusal.
const (
	minLoginPause = time.Second
	maxLoginPause = 8 * time.Second
)

// Timeouts force a new login at most this often, so that logins do not add to an overload.
const doubtTokenEvery = 30 * time.Second

// loginSchedule starts longer than usual: etcd finishes the hash even for an attempt that was given up.
func loginSchedule() schedule { return schedule{3 * time.Second, 5 * time.Second} }

// A login keeps the auth token for a user and password. etcd's client can do that itself, but it logs in
// for every stream, and it sends its old token with each login, which makes etcd 3.4 refuse the login.
type login struct {
	user     string
	password func() string
	log      *slog.Logger

	// turn is a lock that serializes logins. It guards the five fields below it.
	turn      chan struct{}
	notBefore time.Time
	backoff   pace.Backoff
	refusal   error  // etcd's answer to the last login, if it was refused
	latest    string // the password to log in with, as last read
	accepted  string // the last password that etcd took

	mu        sync.Mutex
	token     string // empty if etcd asks for none
	usable    bool
	doubtedAt time.Time
}

func newLogin(user string, password func() string, log *slog.Logger) *login {
	return &login{
		user:     user,
		password: password,
		log:      log,
		turn:     make(chan struct{}, 1),
		backoff:  pace.Backoff{Min: minLoginPause, Max: maxLoginPause},
	}
}

func fixedPassword(password string) func() string {
	return func() string { return password }
}

// takeOver returns the configuration of a client that leaves logging in to l.
func (l *login) takeOver(config clientv3.Config) clientv3.Config {
	config.Username = ""
	config.Password = ""
	config.DialOptions = append(slices.Clip(config.DialOptions), grpc.WithPerRPCCredentials(l))
	return config
}

// GetRequestMetadata gives gRPC the token for every call but a login.
func (l *login) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	info, _ := credentials.RequestInfoFromContext(ctx)
	token, _ := l.current()
	if token == "" || info.Method == etcdserverpb.Auth_Authenticate_FullMethodName {
		return nil, nil
	}
	return map[string]string{rpctypes.TokenFieldNameGRPC: token}, nil
}

// RequireTransportSecurity tells gRPC that etcd takes passwords without TLS too.
func (*login) RequireTransportSecurity() bool { return false }

func (l *login) current() (token string, usable bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.token, l.usable
}

func (l *login) keep(token string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.token = token
	l.usable = true
}

// reject notes that etcd refused a token, which may have been replaced since.
func (l *login) reject(token string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.token == token {
		l.usable = false
	}
}

// doubt forces a new login after a request with this token timed out. A token
// carries a raft index. An etcd restored from an older snapshot does not refuse a
// token with a later index: it blocks the request until its log reaches that index.
func (l *login) doubt(token string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.token == token && time.Since(l.doubtedAt) >= doubtTokenEvery {
		l.usable = false
		l.doubtedAt = time.Now()
	}
}

// inTurn runs logIn under l.turn, unless another caller has got a token meanwhile.
// During the backoff after a refusal, it returns that refusal instead.
func (l *login) inTurn(ctx context.Context, logIn func() error) error {
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}

	if _, usable := l.current(); usable {
		return nil
	}
	if password := l.password(); password != l.latest {
		l.latest = password
		l.notBefore = time.Time{} // The backoff was for another password.
	}
	if l.refusal != nil && time.Now().Before(l.notBefore) {
		return l.refusal
	}
	if err := pace.Sleep(ctx, time.Until(l.notBefore)); err != nil {
		return err
	}

	err := logIn()
	if err != nil && ctx.Err() != nil {
		return err
	}
	if err == nil {
		l.backoff.Reset()
	}
	l.refusal = err
	l.notBefore = time.Now().Add(l.backoff.Next())
	return err
}

// repeatWithLogin is repeat, with a login first and whenever etcd refuses the token.
func (r *Registry) repeatWithLogin(
	ctx context.Context, client *clientv3.Client, timeouts schedule, send request,
) error {
	var refusals int
	for {
		token, err := r.token(ctx, client)
		if errors.Is(err, context.DeadlineExceeded) && refusals > 1 {
			return errors.New("etcd refuses the tokens that it has just given out; " +
				"check that its members have the same --auth-token settings")
		}
		if err != nil {
			return err
		}

		err = r.repeat(ctx, client, timeouts, send)
		if errors.Is(err, context.DeadlineExceeded) {
			r.login.doubt(token)
		}
		if !isStaleToken(err) {
			return err
		}
		r.login.reject(token)
		refusals++
	}
}

// token returns the token that calls now carry, after logging in if need be.
func (r *Registry) token(ctx context.Context, client *clientv3.Client) (string, error) {
	l := r.login
	if token, usable := l.current(); usable {
		return token, nil
	}

	err := l.inTurn(ctx, func() error { return r.repeat(ctx, client, loginSchedule(), l.authenticate) })
	if err != nil {
		return "", fmt.Errorf("log in to etcd as %q: %w", l.user, err)
	}
	token, _ := l.current()
	return token, nil
}

// authenticate logs in with the latest password or, if that is refused, with the last accepted password. A
// new password may be truncated, or not set in etcd yet, and only a login can tell. The caller holds l.turn.
func (l *login) authenticate(ctx context.Context, client *clientv3.Client) error {
	err := l.authenticateWith(ctx, client, l.latest)
	hasOlder := l.accepted != "" && l.accepted != l.latest
	if !errors.Is(err, rpctypes.ErrAuthFailed) || !hasOlder {
		return err
	}

	err = l.authenticateWith(ctx, client, l.accepted)
	if err == nil {
		l.log.Warn("etcd refuses the new password, so the last good one is used; check it, or set it in etcd",
			"user", l.user)
	}
	return err
}

func (l *login) authenticateWith(ctx context.Context, client *clientv3.Client, password string) error {
	reply, err := client.Authenticate(ctx, l.user, password)
	if errors.Is(err, rpctypes.ErrAuthNotEnabled) {
		l.keep("")
		return nil
	}
	if err != nil {
		return err
	}
	l.accepted = password
	l.keep(reply.Token)
	return nil
}

// isStaleToken says whether err means that the token is missing or no longer valid, so that a new login is needed.
func isStaleToken(err error) bool {
	if err == nil {
		return false
	}
	// Early releases of etcd 3.4 return their auth store's own text in place of ErrAuthOldRevision.
	const oldRevision = "auth: revision in header is old"

	err = rpctypes.Error(err)
	return errors.Is(err, rpctypes.ErrInvalidAuthToken) ||
		errors.Is(err, rpctypes.ErrAuthOldRevision) ||
		errors.Is(err, rpctypes.ErrUserEmpty) ||
		rpctypes.ErrorDesc(err) == oldRevision
}
