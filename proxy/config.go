package proxy

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// Config configures a Proxy. Client.App, Client.Endpoints and Redis are enough.
// Errors name the flags of "hotkey proxy", which match these fields.
type Config struct {
	// Client says which app the proxy is an instance of, and how to reach etcd. Its Logger is the proxy's too.
	Client client.Config

	// Listen is HOST:PORT or unix:PATH, and 127.0.0.1:6380 by default.
	Listen string
	// HTTP is HOST:PORT for health and metrics, or empty for none.
	HTTP string
	// Allow is the networks that may connect. By default that is loopback, and for HTTP the private ranges too.
	Allow []netip.Prefix
	// FirstNodePort is the lowest port for the nodes of a cluster. By default each
	// node's port is derived from its address, from 20,000 up.
	FirstNodePort int

	// Redis is redis://[USER:PASSWORD@]HOST[:PORT], the same with rediss for TLS, or unix:///PATH.
	// The user and password are for the proxy's own connections: clients log in for themselves.
	Redis string
	// RedisPassword overrides the password in the URL.
	RedisPassword string
	// RedisTLS is for rediss URLs, if the system's certificates are not enough.
	RedisTLS *tls.Config
	// GetRedisPassword and GetRedisTLS take the place of the two fields above, for secrets that change.
	// They are called for each new connection, and must not block.
	GetRedisPassword func() string
	GetRedisTLS      func() *tls.Config
	// Seeds are further nodes of a cluster, as HOST:PORT. The proxy discovers the
	// cluster through them, so it can start while the node in the Redis field is down.
	Seeds []string

	// SentinelMaster names the master to follow. The host and port in Redis are then not used.
	SentinelMaster string
	// Sentinels are URLs like Redis, or HOST:PORT.
	Sentinels []string
	// SentinelPassword overrides the passwords in the Sentinels URLs.
	SentinelPassword string
	// GetSentinelPassword is to SentinelPassword as GetRedisPassword is to RedisPassword.
	GetSentinelPassword func() string

	// MaxMemory bounds the cached replies, 64 MiB by default.
	MaxMemory int64
	// MaxAge is how long a reply is served before Redis is asked again, 10 s by default.
	MaxAge time.Duration
	// MaxConnections bounds the clients, 10,000 by default.
	MaxConnections int
	// DrainTimeout is how long commands have to finish when the proxy stops, 10 s by default.
	DrainTimeout time.Duration
}

const (
	redisPort    = "6379"
	sentinelPort = "26379"
	maxPort      = 65535
)

// complete fills in the defaults, and checks all but the client's settings and the servers.
func (c *Config) complete() error {
	c.Listen = cmp.Or(c.Listen, "127.0.0.1:6380")
	c.MaxMemory = cmp.Or(c.MaxMemory, 64<<20)
	c.MaxAge = cmp.Or(c.MaxAge, 10*time.Second)
	c.MaxConnections = cmp.Or(c.MaxConnections, 10_000)
	c.DrainTimeout = cmp.Or(c.DrainTimeout, 10*time.Second)
	if len(c.Seeds) > 0 {
		c.Redis = cmp.Or(c.Redis, c.Seeds[0])
	}

	switch {
	case c.MaxMemory < 0 || c.MaxAge < 0 || c.MaxConnections < 0 || c.DrainTimeout < 0:
		return errors.New("--max-memory, --max-age, --max-connections and --drain-timeout must be positive")
	case c.FirstNodePort < 0 || c.FirstNodePort > maxPort:
		return fmt.Errorf("--first-node-port is %d; give a port up to %d", c.FirstNodePort, maxPort)
	case (c.SentinelMaster == "") != (len(c.Sentinels) == 0):
		return errors.New("--sentinel and --sentinel-master go together; give both or neither")
	case len(c.Seeds) > 0 && c.SentinelMaster != "":
		return errors.New("--seeds is for a cluster, which has no sentinels; give --seeds or --sentinel")
	case c.Redis == "" && c.SentinelMaster == "":
		return errors.New("there is no Redis to relay to; give --redis redis://HOST:PORT")
	}
	return nil
}

// servers reads the URLs.
func (c *Config) servers() (redis upstream.Server, sentinels []upstream.Server, err error) {
	secure := current(c.GetRedisTLS, c.RedisTLS)
	redisPassword := current(c.GetRedisPassword, c.RedisPassword)
	sentinelPassword := current(c.GetSentinelPassword, c.SentinelPassword)

	redis, err = parseServer(cmp.Or(c.Redis, "redis://"), redisPort, redisPassword, secure)
	if err != nil {
		return redis, nil, fmt.Errorf("--redis: %w", err)
	}
	if secure() != nil && redis.TLS == nil {
		return redis, nil, errors.New("there are certificates for Redis, but --redis has no TLS; start it with rediss://")
	}

	for _, text := range c.Sentinels {
		sentinel, err := parseServer(text, sentinelPort, sentinelPassword, secure)
		if err != nil {
			return redis, nil, fmt.Errorf("--sentinel: %w", err)
		}
		sentinels = append(sentinels, sentinel)
	}
	return redis, sentinels, nil
}

// seeds parses the seeds' addresses. Their login and TLS settings are copied from redis.
func (c *Config) seeds(redis upstream.Server) ([]upstream.Server, error) {
	var seeds []upstream.Server
	for i, text := range c.Seeds {
		text = strings.TrimSpace(text)
		_, port, err := net.SplitHostPort(text)
		if err != nil || !isPort(port) || strings.ContainsAny(text, "/@ ") {
			return nil, fmt.Errorf("--seeds: write seed %d as HOST:PORT; the login and TLS come from --redis", i+1)
		}
		seeds = append(seeds, redis.At(text))
	}
	return seeds, nil
}

func isPort(text string) bool {
	port, err := strconv.ParseUint(text, 10, 16)
	return err == nil && port != 0
}

// current returns get, or without it a function that always returns fixed.
func current[T any](get func() T, fixed T) func() T {
	if get != nil {
		return get
	}
	return func() T { return fixed }
}

// parseServer never repeats the text in an error, as it may hold a password.
func parseServer(text, defaultPort string, password func() string, secure func() *tls.Config) (upstream.Server, error) {
	text = strings.TrimSpace(text)
	if !strings.Contains(text, "://") {
		text = "redis://" + text
	}
	u, err := url.Parse(text)
	// A slash, a question mark or a hash in a password ends the host early, and leaves the @ behind it.
	if err != nil || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
		return upstream.Server{}, errors.New("write redis://[USER:PASSWORD@]HOST:PORT, " +
			"with signs in the password percent-encoded, or give the password in a file")
	}
	if u.RawQuery != "" || u.Fragment != "" {
		return upstream.Server{}, errors.New("the URL has options, which are for a client; leave out all from ? or # on")
	}

	if !isPort(cmp.Or(u.Port(), defaultPort)) {
		return upstream.Server{}, fmt.Errorf("give a port from 1 to %d", maxPort)
	}

	username := u.User.Username()
	inURL, hasPassword := u.User.Password()
	if !hasPassword && password() == "" { // redis://PASSWORD@HOST, as redis-cli reads it
		username, inURL = "", username
	}
	server := upstream.Server{
		Network:  "tcp",
		Address:  net.JoinHostPort(cmp.Or(u.Hostname(), "127.0.0.1"), cmp.Or(u.Port(), defaultPort)),
		Username: username,
		Password: func() string { return cmp.Or(password(), inURL) },
		Accepted: new(atomic.Pointer[string]),
	}

	switch u.Scheme {
	case "redis":
	case "rediss":
		server.TLS = func() *tls.Config { return cmp.Or(secure(), new(tls.Config)) }
	case "unix":
		server.Network, server.Address = "unix", u.Path
	default:
		return server, errors.New("start the URL with redis://, with rediss:// for TLS, or with unix://")
	}
	return server, nil
}
