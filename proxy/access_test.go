package proxy_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy"
)

// documentedUser returns the command in the manual that makes the proxy's user.
func documentedUser(t *testing.T, password string) string {
	page, err := os.ReadFile("../docs/proxy.md")
	testkit.Must(t, err)
	return strings.Replace(regexp.MustCompile(`ACL SETUSER hotkey .*`).FindString(string(page)), "PASSWORD", password, 1)
}

func TestNoReplyGoesToAConnectionThatRedisWouldRefuse(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	admin := dial(t, redis.Address)
	admin.expect(documentedUser(t, "proxysecret"), ok)
	admin.expect("ACL SETUSER reader on >readersecret ~* +get", ok)
	admin.expect("ACL SETUSER outsider on >outsidersecret ~other +@all", ok)
	admin.expect("SET k 1", ok)
	p := start(t, startEtcd(t), proxy.Config{Redis: "redis://hotkey@" + redis.Address, RedisPassword: "proxysecret"})
	if p.metric("servers", `state="tracked"`) != 1 {
		t.Fatal("the documented user cannot track")
	}

	// A connection from before there was a password stays logged in, and fills the cache.
	early := p.dial()
	early.expect("CONFIG SET requirepass defaultsecret", ok)
	p.awaitCached(early, "GET k", bulk("1"))

	c := p.dial()
	c.expect("GET k", "-NOAUTH")
	c.expect("AUTH wrongsecret", "-WRONGPASS")
	c.expect("GET k", "-NOAUTH")
	c.expect("AUTH reader readersecret", ok)
	p.awaitCached(c, "GET k", bulk("1"))
	c.expect("HELLO 2 AUTH outsider outsidersecret", "*")
	c.expect("GET k", "-NOPERM")
	c.expect("AUTH reader wrongsecret", "-WRONGPASS")
	c.expect("GET k", "-NOPERM")
	c.expect("AUTH defaultsecret", ok)
	p.awaitCached(c, "GET k", bulk("1"))
	c.expect("RESET", "+RESET")
	c.expect("GET k", "-NOAUTH")

	c.expect("AUTH reader readersecret", ok)
	p.awaitCached(c, "GET k", bulk("1"))
	early.expect("ACL SETUSER reader resetkeys", ok)
	c.expect("GET k", "-NOPERM")
	early.expect("ACL SETUSER reader ~*", ok)
	p.awaitCached(c, "GET k", bulk("1"))
	admin.expect("ACL SETUSER reader resetkeys", ok)
	c.await("GET k", "-NOPERM")

	// Redis 7.0 changes the user, and then fails on the name.
	early.expect("AUTH defaultsecret", ok)
	p.awaitCached(early, "GET k", bulk("1"))
	early.expect("HELLO 2 AUTH outsider outsidersecret SETNAME a_b", "-ERR")
	admin.expect("HELLO 2 AUTH outsider outsidersecret SETNAME a_b", "-ERR")
	early.expect("GET k", admin.do("GET k"))

	if strings.Contains(p.log.String(), "secret") {
		t.Error("a password is in the log")
	}
}

func TestAConnectionTooManyForRedisGetsItsError(t *testing.T) {
	t.Parallel()
	_, p := startPair(t, "--maxclients", "2")
	p.awaitCached(p.dial(), "GET k", null)
	for range 20 {
		c := p.dial()
		c.send("GET k")
		// As without the proxy, the reset that follows the error can overtake it.
		if got := c.rest(); got != "" && got != "-ERR max number of clients reached\r\n" {
			t.Fatalf("got %q", got)
		}
	}
}

func TestWithoutItsOwnPasswordItRelaysAndSaysWhy(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--requirepass", "secret")
	noAuth := testkit.StartRedis(t, "--rename-command", "AUTH", "") // its error repeats the arguments
	etcd := startEtcd(t)
	for url, want := range map[string]string{
		redis.URL():                             "a password of its own",
		"redis://:wrongsecret@" + redis.Address: "WRONGPASS",
		"redis://:secret@" + noAuth.Address:     "check them",
	} {
		p := launch(t, etcd.URL, proxy.Config{Redis: url})
		p.log.Await(t, want)
		c := p.dial()
		c.do("AUTH secret")
		c.expect("GET k", null)

		_, readiness := testkit.Get(t, "http://"+p.HTTPAddress()+"/readyz")
		if !strings.Contains(readiness, want) || strings.Contains(readiness+p.log.String(), "secret") {
			t.Errorf("want %q and no password in:\n%s%s", want, readiness, p.log)
		}
	}
}

func TestAKeyThatItsUserMayNotWatchIsRelayedAndReported(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--user", "narrow", "on", ">secret", "~other", "+@all")
	p := start(t, startEtcd(t), proxy.Config{Redis: "redis://narrow:secret@" + redis.Address})
	c := p.dial()
	for range 10 {
		c.expect("GET k", null)
	}

	p.log.Await(t, "run PTTL on all keys")
	_, readiness := testkit.Get(t, "http://"+p.HTTPAddress()+"/readyz")
	if !strings.Contains(readiness, "NOPERM") || p.served() > 0 {
		t.Errorf("%v reads were served, and /readyz says: %s", p.served(), readiness)
	}
}

func TestTLS(t *testing.T) {
	t.Parallel()
	_, url, secure := startTLSRedis(t)
	etcd := startEtcd(t)
	p := start(t, etcd, proxy.Config{Redis: url, RedisTLS: secure})
	c := p.dial()
	value := strings.Repeat("v", 300_000)
	c.expect("SET k "+value, ok)
	p.awaitCached(c, "GET k", bulk(value))

	distrustful := launch(t, etcd.URL, proxy.Config{Redis: url})
	distrustful.log.Await(t, "certificate")
	if got := distrustful.dial().rest(); got != "" {
		t.Errorf("got %q from a server that is not trusted", got)
	}
}
