package client

import (
	"crypto/tls"
	"errors"
	"log/slog"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/internal/logs"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// Config configures a Client. App and Endpoints are enough.
type Config struct {
	// App names the application. Its instances share rules, counts and hot keys.
	App string

	// Endpoints are etcd's addresses, such as http://etcd:2379.
	Endpoints []string
	// TLS, Username and Password are for an etcd that needs them.
	TLS                *tls.Config
	Username, Password string
	// GetTLS and GetPassword take the place of TLS and Password, for secrets that change.
	// They are called for each connection and login, from any goroutine, and must not block.
	GetTLS      func() *tls.Config
	GetPassword func() string
	// Etcd is the application's own etcd client, in place of the six fields above. Close leaves it open.
	Etcd *clientv3.Client

	// Instance names this instance where a key's senders are listed. It is the host name by default.
	Instance string

	// Token is the app's token. Workers ignore it until one is set for the app.
	Token string
	// GetToken is to Token as GetPassword is to Password.
	// If a new token or password is refused, the last that was accepted is tried too.
	GetToken func() string
	// Logger defaults to slog.Default. Repeated lines are rate-limited.
	Logger *slog.Logger
	// ReportEvery, if set, is how long uses are summed before they are reported. Longer costs the workers less,
	// and finds hot keys later. By default the workers set the pace, and a key that spikes is reported at once.
	ReportEvery time.Duration
	// MaxHotKeys bounds the keys that are hot at once, 200,000 by default. Further ones stay cold.
	MaxHotKeys int
	// OnChange, if set, is called when a key turns hot or cold: in order, on a goroutine of its own, from which it
	// must not call Close. If it falls 16,384 changes behind, further changes are dropped and counted in [Stats].
	OnChange func(Change)
}

// A Change says that a key has turned hot or cool on this instance.
type Change struct {
	Key string
	Hot bool
}

// A KeyType keeps counts apart: uses of one key under two types do not add
// up. A key that is hot under one type is hot for all.
type KeyType uint8

// The key types. They mean nothing else to hotkey.
const (
	RedisKey    = KeyType(proto.KeyType_REDIS_KEY)
	RequestPath = KeyType(proto.KeyType_REQUEST_PATH)
	Blacklist   = KeyType(proto.KeyType_BLACK_LIST)
	Other       = KeyType(proto.KeyType_OTHER)
)

// core returns the settings that do not depend on the cluster. clienttest.New passes on the same ones.
func (c *Config) core() instance.Config {
	core := instance.Config{App: c.App, Instance: c.Instance, ReportEvery: c.ReportEvery, MaxHotKeys: c.MaxHotKeys}
	if onChange := c.OnChange; onChange != nil {
		core.OnChange = func(key string, hot bool) { onChange(Change{Key: key, Hot: hot}) }
	}
	return core
}

// openRegistry checks the settings for etcd, and returns without contacting it.
func (c *Config) openRegistry() (*registry.Registry, error) {
	if c.Etcd == nil {
		etcd := clientv3.Config{
			Endpoints: c.Endpoints,
			TLS:       c.TLS,
			Username:  c.Username,
			Password:  c.Password,
		}
		return registry.OpenWithPassword(registry.WithTLS(etcd, c.GetTLS), c.GetPassword, logs.Limit(c.Logger))
	}

	if c.GetTLS != nil || c.GetPassword != nil {
		return nil, errors.New("Config.Etcd is already connected; leave out GetTLS and GetPassword")
	}
	hasCredentials := c.TLS != nil || c.Username != "" || c.Password != ""
	if len(c.Endpoints) > 0 || hasCredentials {
		return nil, errors.New("Config.Etcd is already connected; leave out Endpoints, TLS, Username and Password")
	}
	return registry.Borrow(c.Etcd), nil
}
