// Package registry is all that hotkey keeps in etcd: the paths, the values,
// leases, and the one loop by which everyone follows changes.
package registry

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const requestTimeout = 5 * time.Second

// A Registry is a connection to etcd. It is safe for concurrent use.
type Registry struct {
	config clientv3.Config
	cancel context.CancelFunc // nil if the client is borrowed
	// gRPC knows why it cannot connect, but etcd's client reports only a timeout.
	lastFailure atomic.Pointer[string]

	mu     sync.Mutex // held only to make or close the client
	client *clientv3.Client
}

// Open checks the configuration and returns without contacting etcd.
func Open(config clientv3.Config) (*Registry, error) {
	if err := checkConfig(config); err != nil {
		return nil, err
	}

	r := &Registry{}
	config.Context, r.cancel = context.WithCancel(context.Background())
	if config.DialTimeout == 0 {
		config.DialTimeout = requestTimeout
	}
	if config.DialKeepAliveTime == 0 {
		config.DialKeepAliveTime = 10 * time.Second
		config.DialKeepAliveTimeout = 3 * time.Second
	}
	if config.Logger == nil {
		config.Logger = zap.NewNop()
	}

	// Left alone, gRPC waits up to two minutes between attempts after a long outage.
	retry := backoff.Config{
		BaseDelay:  100 * time.Millisecond,
		Multiplier: 1.6,
		Jitter:     0.2,
		MaxDelay:   2 * time.Second,
	}
	defaults := []grpc.DialOption{
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: requestTimeout}),
		grpc.WithChainUnaryInterceptor(r.noteFailure),
	}
	config.DialOptions = slices.Concat(defaults, config.DialOptions)

	r.config = config
	return r, nil
}

// Borrow returns a Registry over a client that the caller keeps and closes.
func Borrow(client *clientv3.Client) *Registry {
	return &Registry{client: client, config: clientv3.Config{Endpoints: client.Endpoints()}}
}

func (r *Registry) isBorrowed() bool { return r.cancel == nil }

func checkConfig(config clientv3.Config) error {
	if len(config.Endpoints) == 0 {
		return errors.New("no etcd endpoint; give one such as http://127.0.0.1:2379")
	}
	if (config.Username == "") != (config.Password == "") {
		return errors.New("an etcd user and password go together; give both or neither")
	}
	for _, endpoint := range config.Endpoints {
		if strings.Contains(endpoint, "@") { // not quoted, as it may hold a password
			return errors.New("an etcd endpoint holds a user name; give the user and password apart from it")
		}
		scheme, ok := endpointScheme(endpoint)
		if !ok {
			return fmt.Errorf("etcd endpoint %q is not an address; write it as http://HOST:2379 or https://HOST:2379",
				endpoint)
		}
		if scheme == "http" && config.TLS != nil {
			return fmt.Errorf("etcd endpoint %q would not use the TLS settings; write it with https://", endpoint)
		}
	}
	return nil
}

// endpointScheme returns an endpoint's scheme, which is empty for a bare
// HOST:PORT. It returns false if the endpoint is not an address.
func endpointScheme(endpoint string) (scheme string, ok bool) {
	if !strings.Contains(endpoint, "://") {
		endpoint = "//" + endpoint // or the host would be taken for a scheme
	}
	u, err := url.Parse(endpoint)
	if err != nil {
		return "", false
	}

	switch u.Scheme {
	case "unix":
		return u.Scheme, true
	case "", "http", "https":
		_, _, err := net.SplitHostPort(u.Host)
		return u.Scheme, err == nil
	default:
		return "", false
	}
}

// Close ends the connection, unless it was borrowed.
func (r *Registry) Close() {
	if r.isBorrowed() {
		return
	}
	r.cancel()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.client != nil {
		_ = r.client.Close() // it reports the cancellation above
	}
}

// connect is lazy because, given a password, etcd's client fails to start while etcd is down.
func (r *Registry) connect() (*clientv3.Client, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.client != nil {
		return r.client, nil
	}
	if err := r.config.Context.Err(); err != nil { // Close has been called
		return nil, err
	}

	client, err := clientv3.New(r.config)
	if err != nil {
		return nil, err
	}
	r.client = client
	return client, nil
}

// do runs a few requests under a timeout, and explains their failure.
func (r *Registry) do(ctx context.Context, requests func(context.Context, *clientv3.Client) error) error {
	client, err := r.connect()
	if err != nil {
		return r.explain(err)
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return r.explain(requests(ctx, client))
}

// explain adds the fix to the errors that have a known one, and returns others, and nil, as they are.
func (r *Registry) explain(err error) error {
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		cause := "no answer"
		if last := r.lastFailure.Load(); last != nil {
			cause = *last
		}
		return fmt.Errorf("cannot reach etcd at %s (%s); check that it is running, its address and the TLS settings",
			strings.Join(r.config.Endpoints, ","), cause)
	case errors.Is(err, rpctypes.ErrAuthFailed), errors.Is(err, rpctypes.ErrUserEmpty):
		return fmt.Errorf("%w; check the etcd user and password", err)
	case errors.Is(err, rpctypes.ErrPermissionDenied):
		return fmt.Errorf("%w; grant the etcd user its role as docs/security.md lists it", err)
	}
	return err
}

// noteFailure is a gRPC interceptor that keeps the cause of a timeout for explain.
func (r *Registry) noteFailure(
	ctx context.Context, method string, request, reply any,
	conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
) error {
	err := invoke(ctx, method, request, reply, conn, options...)
	if s := status.Convert(err); s.Code() == codes.DeadlineExceeded {
		message := s.Message()
		if _, cause, found := strings.Cut(message, "desc = "); found {
			message = strings.Trim(cause, `"`)
		}
		r.lastFailure.Store(&message)
	}
	return err
}
