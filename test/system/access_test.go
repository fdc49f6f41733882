package system

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"golang.org/x/crypto/bcrypt"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/process"
	"github.com/hotkey/hotkey/test/internal/roles"
)

// startSecureEtcd starts an etcd that demands TLS. One certificate is the authority, the server and the client.
func startSecureEtcd(t *testing.T, changes ...func(*embed.Config)) (*testkit.Etcd, transport.TLSInfo) {
	cert, key, _ := testkit.Certificate(t)
	files := transport.TLSInfo{CertFile: cert, KeyFile: key, TrustedCAFile: cert, ClientCertAuth: true}
	secure := func(c *embed.Config) {
		c.ListenClientUrls[0].Scheme = "https"
		c.ClientTLSInfo = files
		c.BcryptCost = uint(bcrypt.MinCost)
	}
	return testkit.StartEtcd(t, append(changes, secure)...), files
}

// requireFailure runs a command that must fail and say why.
func requireFailure(t *testing.T, reason string, command ...string) {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), command[0], command[1:]...).CombinedOutput()
	if err == nil || !strings.Contains(string(out), reason) {
		t.Errorf("%q should fail with %q, but printed %s", command, reason, out)
	}
}

func TestEtcdWithTLSAndTheLeastPrivileges(t *testing.T) {
	t.Parallel()
	etcd, files := startSecureEtcd(t, func(c *embed.Config) {
		c.AuthTokenTTL = 2 // Tokens expire all through the test.
	})
	secure, err := files.ClientConfig()
	testkit.Must(t, err)
	roles.Grant(t, testkit.Connect(t, clientv3.Config{Endpoints: []string{etcd.URL}, TLS: secure}), root)

	passwordFile := process.File(t, roles.Password+"\r\n")
	as := func(role string, args ...string) []string {
		return append(args,
			"--etcd", etcd.URL,
			"--etcd-ca", files.CertFile,
			"--etcd-cert", files.CertFile,
			"--etcd-key", files.KeyFile,
			"--etcd-user", role,
			"--etcd-password-file", passwordFile,
		)
	}
	setRule := func(role, prefix string) []string {
		rules := process.File(t, "["+cluster.Rule(prefix, 2, 5, 60)+"]")
		return as(role, "hotkey", "rules", "set", "shop", rules)
	}

	// Each role can do its job.
	process.Run(t, setRule("operator", "k")...)
	w := startWorker(t, etcd.URL, as("worker", "--log-level", "debug")...)
	console := process.Launch(t, as("console", "hotkey", "console", "--http", "127.0.0.1:0", "--listen", "127.0.0.1:0")...)
	c := startClient(t, client.Config{
		Endpoints: []string{etcd.URL},
		TLS:       secure,
		Username:  "client",
		Password:  roles.Password,
	})
	testkit.Eventually(t, "keys turn hot, and the console is fed", func() bool {
		return allHot(c, "k") && w.Metric("hotkey_feed_connected") == 1
	})
	for _, action := range []string{"pin", "invalidate", "unpin", "ignore", "unignore", "remove"} {
		process.Run(t, as("operator", "hotkey", "keys", action, "shop", "k0")...)
	}
	process.Run(t, as("operator", "hotkey", "token", "set", "blog")...)
	testkit.Must(t, c.Remove(t.Context(), "k1"))
	oneRuleAndOneClient := regexp.MustCompile(`(?m)^shop +1 +1 `)
	testkit.Eventually(t, "the worker's statistics are stored", func() bool {
		return oneRuleAndOneClient.MatchString(process.Run(t, as("operator", "hotkey", "status")...))
	})

	// Whoever is refused is told why.
	requireFailure(t, "permission denied", setRule("worker", "x")...)
	requireFailure(t, "grant the etcd user", setRule("client", "x")...)
	requireFailure(t, "check the etcd user and password", as("nobody", "hotkey", "status")...)
	requireFailure(t, "certificate", "hotkey", "status", "--etcd", etcd.URL)

	// A restart forgets every token, and ends every watch.
	etcd.Stop()
	etcd.Start()
	process.Run(t, setRule("operator", "new")...)
	testkit.Within(t, 15*time.Second, "everyone follows the new rules", func() bool { return allHot(c, "new") })

	logs := w.Output.String() + console.Output.String()
	if strings.Contains(logs, roles.Password) || strings.Contains(logs, "permission denied") {
		t.Errorf("the logs hold a secret or a refusal:\n%s", logs)
	}
}
