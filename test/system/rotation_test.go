//go:build faults

package system

import (
	"crypto/tls"
	"crypto/x509"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
	"github.com/hotkey/hotkey/test/internal/roles"
)

// rotationTime is how soon a changed file must be in force.
const rotationTime = 10 * time.Second

func rewrite(t *testing.T, path, text string) {
	testkit.Must(t, os.WriteFile(path, []byte(text), 0o600))
}

// renewCertificate puts a new certificate and key in these files, and returns a pool that trusts only that one.
func renewCertificate(t *testing.T, certFile, keyFile string) *x509.CertPool {
	cert, key, pool := testkit.Certificate(t)
	testkit.Must(t, os.Rename(cert, certFile))
	testkit.Must(t, os.Rename(key, keyFile))
	return pool
}

// awaitChanges waits until a process has put this many changes in force since its start.
func awaitChanges(t *testing.T, p *process.Process, changes int) {
	t.Helper()
	testkit.Within(t, rotationTime, "the changed files are in force", func() bool {
		return strings.Count(p.Output.String(), "is now in force") == changes
	})
}

func TestEtcdSecretsAreRotated(t *testing.T) {
	t.Parallel()
	etcd, files := startSecureEtcd(t)
	connect := func(user, password string) *clientv3.Client {
		secure, err := files.ClientConfig()
		testkit.Must(t, err)
		config := clientv3.Config{Endpoints: []string{etcd.URL}, TLS: secure, Username: user, Password: password}
		return testkit.Connect(t, config)
	}
	roles.Grant(t, connect("", ""), root)

	passwordFile := process.File(t, roles.Password)
	as := func(role string) []string {
		return []string{
			"--etcd-ca", files.CertFile, "--etcd-cert", files.CertFile, "--etcd-key", files.KeyFile,
			"--etcd-user", role, "--etcd-password-file", passwordFile,
		}
	}
	w := startWorker(t, etcd.URL, as("worker")...)
	p := startProxy(t, etcd.URL, testkit.StartRedis(t).URL(), as("client")...)
	consoleCommand := []string{"hotkey", "console", "--etcd", etcd.URL, "--http", "127.0.0.1:0", "--listen", "127.0.0.1:0"}
	console := process.Launch(t, slices.Concat(consoleCommand, as("console"))...)
	testkit.Eventually(t, "the console is fed", func() bool { return w.Metric("hotkey_feed_connected") == 1 })
	p.await(t, "1 of 1 connected")
	servers := []*process.Process{w.Process, p.Process, console}

	// A restart ends every connection and every login.
	restarts := 0
	restartEtcd := func() {
		t.Helper()
		etcd.Stop()
		for _, s := range servers {
			testkit.Eventually(t, "etcd is missed", func() bool {
				return strings.Count(s.Output.String(), "cannot follow etcd;") > restarts
			})
		}
		etcd.Start()
		for _, s := range servers {
			testkit.Eventually(t, "etcd is followed again", func() bool {
				return strings.Count(s.Output.String(), "following etcd again") > restarts
			})
		}
		restarts++
	}

	// The certificates are replaced, and the password's writer dies half way.
	const next = "the next password"
	renewCertificate(t, files.CertFile, files.KeyFile)
	rewrite(t, passwordFile, next[:8])
	for _, s := range servers {
		awaitChanges(t, s, 3)
	}
	restartEtcd()
	for _, s := range servers {
		s.Output.Await(t, "etcd refuses the new password")
	}

	rewrite(t, passwordFile, next)
	for _, s := range servers {
		awaitChanges(t, s, 4)
	}
	for _, user := range []string{"worker", "client", "console"} {
		_, err := connect("root", roles.Password).UserChangePassword(t.Context(), user, next)
		testkit.Must(t, err)
	}
	restartEtcd()
	_, err := connect("root", roles.Password).Put(t.Context(), "/jd/rules/shop", shopRules())
	testkit.Must(t, err)
	p.await(t, "rules: 1")

	// The certificate is for 127.0.0.1 alone, and must be signed by the authority.
	byName := strings.Replace(etcd.URL, "127.0.0.1", "localhost", 1)
	stranger, _, _ := testkit.Certificate(t)
	for reason, flags := range map[string][]string{
		"wanted to match localhost": {"--etcd", byName},
		"unknown authority":         {"--etcd", etcd.URL, "--etcd-ca", stranger},
	} {
		command := []string{"hotkey", "worker", "--listen", "127.0.0.1:0", "--http", ""}
		refused := process.Launch(t, slices.Concat(command, as("worker"), flags)...)
		defer refused.Output.Await(t, reason) // Both wait out their timeouts together.
	}
}

func TestATokenIsRotated(t *testing.T) {
	t.Parallel()
	const next = "the-second-long-token"
	etcd := startShop(t)
	setToken := func(token string) {
		process.Run(t, "hotkey", "token", "set", "shop", "--etcd", etcd.URL, "--token-file", process.File(t, token))
	}
	setToken("the-first-long-token")
	startWorker(t, etcd.URL)
	tokenFile := process.File(t, "the-first-long-token")
	p := startProxy(t, etcd.URL, testkit.StartRedis(t).URL(), "--token-file", tokenFile)
	p.await(t, "1 of 1 connected")

	rewrite(t, tokenFile, next[:10])
	awaitChanges(t, p.Process, 1)
	startWorker(t, etcd.URL)
	p.await(t, "2 of 2 connected")
	p.Output.Await(t, "refuses the new token")

	setToken(next)
	p.await(t, "0 of 2 connected")
	rewrite(t, tokenFile, next)
	awaitChanges(t, p.Process, 2)
	p.await(t, "2 of 2 connected")
}

func TestRedisSecretsAreRotated(t *testing.T) {
	t.Parallel()
	cert, key, _ := testkit.Certificate(t)
	secureAddress := testkit.FreeAddress(t)
	_, port, _ := net.SplitHostPort(secureAddress)
	redis := testkit.StartRedis(t, "--requirepass", "first",
		"--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
	passwordFile := process.File(t, "first")
	p := startProxy(t, startShop(t).URL, "rediss://"+secureAddress,
		"--redis-ca", cert, "--redis-cert", cert, "--redis-key", key, "--redis-password-file", passwordFile)
	p.await(t, ": tracked")

	renewCertificate(t, cert, key)
	rewrite(t, passwordFile, "second")
	awaitChanges(t, p.Process, 3)
	redis.Kill()
	p.await(t, ": unfollowed")
	testkit.StartRedis(t, "--requirepass", "second",
		"--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
	p.await(t, ": tracked")
}

func TestTheConsolesCertificateIsRotated(t *testing.T) {
	t.Parallel()
	cert, key, first := testkit.Certificate(t)
	address := testkit.FreeAddress(t)
	process.Launch(t, "hotkey", "console", "--etcd", startShop(t).URL, "--listen", "127.0.0.1:0",
		"--http", address, "--tls-cert", cert, "--tls-key", key)
	trustedBy := func(roots *x509.CertPool) func() bool {
		return func() bool {
			conn, err := tls.Dial("tcp", address, &tls.Config{RootCAs: roots})
			if err != nil {
				return false
			}
			_ = conn.Close()
			return true
		}
	}
	testkit.Eventually(t, "the first certificate is served", trustedBy(first))

	second := renewCertificate(t, cert, key)
	testkit.Within(t, rotationTime, "the second certificate is served", trustedBy(second))
}
