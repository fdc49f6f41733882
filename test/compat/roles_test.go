//go:build compat

package compat

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/etcd/server/v3/embed"
	"golang.org/x/crypto/bcrypt"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
	"github.com/hotkey/hotkey/test/internal/roles"
)

// An upgrade must not need anyone to edit etcd's roles first.
func TestEtcdRolesSuffice(t *testing.T) {
	t.Parallel()
	eachRelease(t, etcdRolesSuffice)
}

func etcdRolesSuffice(t *testing.T, release version) {
	etcd := testkit.StartEtcd(t, func(c *embed.Config) { c.BcryptCost = uint(bcrypt.MinCost) })
	roles.Grant(t, etcd.Client, release.root)
	passwordFile := process.File(t, roles.Password)
	as := func(role string, args ...string) []string {
		return slices.Concat(args, []string{"--etcd-user", role, "--etcd-password-file", passwordFile})
	}

	d := startConsole(t, today(), etcd.URL, t.TempDir(), as("console", "--log-level", "debug")...)
	d.setUp()
	d.saveRules("from the console")
	w := startWorker(t, today(), etcd.URL, as("worker", "--log-level", "debug")...)
	c := startClient(t, today(), etcd.URL, "shop", "-etcd-user", "client", "-etcd-password", roles.Password)

	// The client reports, and all that the worker publishes reaches the console.
	c.use(threshold, hotKey)
	c.awaitHot(hotKey)
	d.awaitAnswer("/history", hotKey)
	d.awaitAnswer("/apps/shop/activity", fmt.Sprintf(`"uses":%d`, threshold))
	testkit.Eventually(t, "the worker's statistics are stored", d.workersShowTheClient)
	c.do("invalidate", hotKey)
	c.do("remove", hotKey)

	for _, action := range []string{"pin", "invalidate", "unpin", "ignore", "unignore", "remove"} {
		d.call(http.MethodPost, "/apps/shop/keys/"+action, `{"key":"k1"}`)
	}

	d.operate(as("operator", "rules", "set", "blog", process.File(t, rulesJSON("from a file")))...)
	d.operate(as("operator", "keys", "pin", "shop", pinnedKey)...)
	c.awaitHot(pinnedKey)
	watch := process.Launch(t, as("operator", today().hotkey(), "watch", "shop", "--etcd", etcd.URL)...)
	watch.Output.Await(t, pinnedKey)
	for _, command := range []string{
		"status",
		"rules list",
		"rules get blog",
		"rules delete blog",
		"keys list shop",
		"top shop --once",
		"keys invalidate shop " + pinnedKey,
		"keys unpin shop " + pinnedKey,
		"keys ignore shop k1",
		"keys unignore shop k1",
		"keys remove shop k1",
		"token set blog",
		"token delete blog",
	} {
		d.operate(as("operator", strings.Fields(command)...)...)
	}

	if release.has(redisProxy) {
		t.Run("proxy", func(t *testing.T) {
			server := testkit.StartRedis(t)
			p := startProxy(t, today(), etcd.URL, server.URL(), as("client")...)
			requireCaching(t, p, server)
		})
	}

	// A refusal in the background fails no request, but it is logged.
	w.Stop()
	d.console.Stop()
	for _, log := range []*testkit.Buffer{w.Output, d.console.Output, c.log, watch.Output} {
		if strings.Contains(log.String(), "permission denied") {
			t.Errorf("etcd refused something:\n%s", log)
		}
	}
}
