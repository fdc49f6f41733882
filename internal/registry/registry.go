// Package registry is all that hotkey keeps in etcd: the paths, the values,
// leases, and the one loop by which everyone follows changes.
package registry

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
)

const dialTimeout = 5 * time.Second

// A Registry is a connection to etcd. It is safe for concurrent use.
type Registry struct {
	config clientv3.Config
	cancel context.CancelFunc // nil if the client is borrowed
	login  *login             // nil without a password
	// lastFailure is the error that requests are being retried for, or nil if there is none or they only time out.
	lastFailure atomic.Pointer[error]

	mu     sync.Mutex // held only to make or close the client
	client *clientv3.Client
}

// Open checks the configuration and returns without contacting etcd.
func Open(config clientv3.Config) (*Registry, error) {
	return OpenWithPassword(config, nil, slog.Default())
}

// OpenWithPassword is Open for a password that changes. Unless getPassword is nil, each login calls
// it in place of using config.Password. If etcd refuses a new password, a warning goes to log.
func OpenWithPassword(config clientv3.Config, getPassword func() string, log *slog.Logger) (*Registry, error) {
	if getPassword == nil {
		getPassword = fixedPassword(config.Password)
	}
	config.Password = getPassword()
	if err := checkConfig(config); err != nil {
		return nil, err
	}

	r := &Registry{}
	config.Context, r.cancel = context.WithCancel(context.Background())
	if config.DialTimeout == 0 {
		config.DialTimeout = dialTimeout
	}
	if config.DialKeepAliveTime == 0 {
		config.DialKeepAliveTime = 10 * time.Second
		config.DialKeepAliveTimeout = 3 * time.Second
	}
	if config.Logger == nil {
		config.Logger = zap.NewNop()
	}

	config.MaxUnaryRetries = 1 // One attempt and no retry: Registry.call does the retrying.
	if config.Username != "" {
		r.login = newLogin(config.Username, getPassword, log)
	}

	// Left alone, gRPC waits up to two minutes between attempts after a long outage.
	retry := backoff.Config{
		BaseDelay:  100 * time.Millisecond,
		Multiplier: 1.6,
		Jitter:     0.2,
		MaxDelay:   2 * time.Second,
	}
	defaults := []grpc.DialOption{
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: dialTimeout}),
		grpc.WithChainUnaryInterceptor(revealConnectionFailure),
	}
	config.DialOptions = slices.Concat(defaults, config.DialOptions)

	r.config = config
	return r, nil
}

// Borrow returns a Registry over a client that the caller keeps and closes.
func Borrow(client *clientv3.Client) *Registry {
	r := &Registry{client: client, config: clientv3.Config{Endpoints: client.Endpoints()}}
	if client.Username != "" && client.ActiveConnection() != nil {
		r.login = newLogin(client.Username, fixedPassword(client.Password), slog.Default())
	}
	return r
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

// connect is lazy because a configuration can make etcd's client fail to start while etcd is down.
func (r *Registry) connect() (*clientv3.Client, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.client != nil {
		return r.client, nil
	}
	if err := r.config.Context.Err(); err != nil { // Close has been called
		return nil, err
	}

	config := r.config
	if r.login != nil {
		config.Password = r.login.password()
		if err := checkVersion(config); err != nil {
			return nil, err
		}
		config = r.login.takeOver(config)
	}
	client, err := clientv3.New(config)
	if err != nil {
		return nil, err
	}
	r.client = client
	return client, nil
}

// checkVersion enforces RejectOldCluster. etcd's client checks as it starts, before
// our login has a token, so this uses a temporary client that logs in by itself.
func checkVersion(config clientv3.Config) error {
	if !config.RejectOldCluster {
		return nil
	}
	client, err := clientv3.New(config)
	if err != nil {
		return err
	}
	_ = client.Close() // it reports its own cancellation
	return nil
}
