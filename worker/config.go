package worker

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// Config configures a Worker. Etcd and Listen are required; zero elsewhere means the default.
type Config struct {
	// Etcd says how to reach etcd.
	Etcd clientv3.Config
	// GetEtcdPassword takes the place of Etcd.Password, for one that changes.
	// It is asked anew for each login, and must not wait.
	GetEtcdPassword func() string
	// Listen is the HOST:PORT that clients connect to.
	Listen string
	// HTTP is the HOST:PORT for health, metrics and hot keys. By default there is none.
	HTTP string
	// Advertise is the HOST or HOST:PORT that clients are given. It defaults
	// to Listen or, if that is a wildcard, to an address of this host.
	Advertise string
	// Group dedicates the worker to one app. By default it serves all that have no workers of their own.
	Group string
	// Allow lists the networks that may connect to either port: by default, loopback and private ones.
	Allow []netip.Prefix
	// Pprof serves Go's profiles under /debug/pprof/.
	Pprof bool
	// MetricsTopKeys is how many of each app's busiest keys the metrics name, up to 20. By
	// default they name none. They never name those of an app that has a token.
	MetricsTopKeys int
	// Logger defaults to slog.Default. Repeated lines are rate-limited.
	Logger *slog.Logger

	Limits
}

// Limits bound what a Worker uses. Zero means the value in DefaultLimits.
type Limits struct {
	// Loops is the number of event loops. It defaults to the CPUs that the container may use.
	Loops int
	// MaxMemory bounds the counters, in bytes. When it is used up, the coldest keys are evicted.
	MaxMemory int64
	// MaxHotMemory bounds the keys remembered for late joiners, and again those waiting
	// to be pushed, and again the recent invalidations.
	MaxHotMemory int64
	// MaxBacklog is how far a connection may fall behind its pushes before it is closed.
	MaxBacklog int64
	// MaxBufferMemory bounds half-read frames and unsent pushes over all
	// connections. Beyond it, those that hold most are closed.
	MaxBufferMemory int64
	// MaxConnections is the most that are open at once.
	MaxConnections int
	// MaxApps is the most apps without rules that are kept. Those with rules are always admitted.
	MaxApps int
	// HelloTimeout is how long a connection has to name its app.
	HelloTimeout time.Duration
	// FrameTimeout is how long a frame may take to arrive.
	FrameTimeout time.Duration
	// IdleTimeout closes a connection without traffic either way. Java clients ping after 30 s.
	IdleTimeout time.Duration
	// DrainTimeout is the longest that a stopping worker waits for Java clients to move, which takes them
	// up to 30 s. With only Go clients it stops within two seconds.
	DrainTimeout time.Duration
}

// DefaultLimits returns the limits that apply unless others are given.
func DefaultLimits() Limits {
	return Limits{
		Loops:           runtime.GOMAXPROCS(0),
		MaxMemory:       256 << 20,
		MaxHotMemory:    32 << 20,
		MaxBacklog:      4 << 20,
		MaxBufferMemory: 64 << 20,
		MaxConnections:  16384,
		MaxApps:         1024,
		HelloTimeout:    10 * time.Second,
		FrameTimeout:    30 * time.Second,
		IdleTimeout:     2 * time.Minute,
		DrainTimeout:    35 * time.Second,
	}
}

// complete fills in the defaults, and names everything that is out of range.
func (c *Config) complete() error {
	d := DefaultLimits()
	c.Group = cmp.Or(c.Group, registry.DefaultGroup)
	var noListen error
	if c.Listen == "" {
		noListen = errors.New("there is no address to listen on; give --listen HOST:PORT")
	}
	var badTopKeys error
	if c.MetricsTopKeys < 0 || c.MetricsTopKeys > maxMetricsTopKeys {
		badTopKeys = fmt.Errorf("--metrics-top-keys is %d; give 0 to %d", c.MetricsTopKeys, maxMetricsTopKeys)
	}
	return errors.Join(
		noListen,
		badTopKeys,
		registry.CheckApp(c.Group),
		limit("--loops", &c.Loops, d.Loops, 1, "1"),
		limit("--max-memory", &c.MaxMemory, d.MaxMemory, detect.MinMemory, "1MiB"),
		limit("--max-hot-memory", &c.MaxHotMemory, d.MaxHotMemory, 64<<10, "64KiB"),
		limit("--max-backlog", &c.MaxBacklog, d.MaxBacklog, 64<<10, "64KiB"),
		limit("--max-buffer-memory", &c.MaxBufferMemory, d.MaxBufferMemory, 2*proto.MaxFrame, "8MiB"),
		limit("--max-connections", &c.MaxConnections, d.MaxConnections, 1, "1"),
		limit("--max-apps", &c.MaxApps, d.MaxApps, 1, "1"),
		limit("--hello-timeout", &c.HelloTimeout, d.HelloTimeout, time.Millisecond, "1ms"),
		limit("--frame-timeout", &c.FrameTimeout, d.FrameTimeout, time.Millisecond, "1ms"),
		limit("--idle-timeout", &c.IdleTimeout, d.IdleTimeout, time.Millisecond, "1ms"),
		limit("--drain-timeout", &c.DrainTimeout, d.DrainTimeout, time.Millisecond, "1ms"),
	)
}

// limit gives value its default if it is zero, and checks it against the least that is allowed.
func limit[N ~int | ~int64](flag string, value *N, standard, least N, leastText string) error {
	if *value == 0 {
		*value = standard
	}
	if *value < least {
		return fmt.Errorf("%s is %v; give at least %s", flag, *value, leastText)
	}
	return nil
}
