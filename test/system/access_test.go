package system

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
)

func writeFile(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	testkit.Must(t, os.WriteFile(path, content, 0o600))
	return path
}

// selfSigned returns one certificate that is the authority, the server and the client.
func selfSigned(t *testing.T) transport.TLSInfo {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testkit.Must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true}
	template.Subject.Organization = []string{"test"}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	testkit.Must(t, err)
	private, err := x509.MarshalECPrivateKey(key)
	testkit.Must(t, err)
	file := writeFile(t, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))
	return transport.TLSInfo{CertFile: file, TrustedCAFile: file, ClientCertAuth: true, KeyFile: writeFile(t, pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: private}))}
}

// grantDocumentedRoles makes a user for each row of the table in docs/security.md, and turns authentication on.
func grantDocumentedRoles(t *testing.T, etcd *clientv3.Client, password string) {
	must := func(_ any, err error) { t.Helper(); testkit.Must(t, err) }
	page, err := os.ReadFile("../../docs/security.md")
	testkit.Must(t, err)
	for _, row := range append(regexp.MustCompile(`(?m)^\| (\w+) +\|( .*/jd/.*)\|(.*)\|$`).FindAllStringSubmatch(string(page), -1), []string{"", "root", "", ""}) {
		role := row[1]
		must(etcd.RoleAdd(t.Context(), role))
		must(etcd.UserAdd(t.Context(), role, password))
		must(etcd.UserGrantRole(t.Context(), role, role))
		for column, kind := range map[int]clientv3.PermissionType{2: clientv3.PermissionType(clientv3.PermRead), 3: clientv3.PermissionType(clientv3.PermReadWrite)} {
			for _, key := range regexp.MustCompile("/[^` ]*").FindAllString(strings.ReplaceAll(row[column], "APP", "shop"), -1) {
				end := ""
				if strings.HasSuffix(key, "/") {
					end = clientv3.GetPrefixRangeEnd(key)
				}
				must(etcd.RoleGrantPermission(t.Context(), role, key, end, kind))
			}
		}
	}
	must(etcd.AuthEnable(t.Context()))
}

func TestEtcdWithTLSAndTheLeastPrivileges(t *testing.T) {
	t.Parallel()
	const password = "the-secret-password"
	files := selfSigned(t)
	etcd := testkit.StartEtcd(t, func(c *embed.Config) {
		c.ListenClientUrls[0].Scheme, c.ClientTLSInfo, c.BcryptCost = "https", files, 4
		c.AuthTokenTTL = 2 // so tokens expire all through the test
	})
	secure, err := files.ClientConfig()
	testkit.Must(t, err)
	grantDocumentedRoles(t, testkit.Connect(t, clientv3.Config{Endpoints: []string{etcd.URL}, TLS: secure}), password)
	as := func(role string, args ...string) []string {
		return append(args, "--etcd", etcd.URL, "--etcd-ca", files.CertFile, "--etcd-cert", files.CertFile, "--etcd-key", files.KeyFile,
			"--etcd-user", role, "--etcd-password-file", writeFile(t, []byte(password+"\r\n")))
	}
	setRule := func(role, prefix string) []string {
		return as(role, "hotkey", "rules", "set", "shop", writeFile(t, []byte("["+cluster.Rule(prefix, 2, 5, 60)+"]")))
	}

	run(t, setRule("operator", "k")...)
	w := startWorker(t, etcd.URL, as("worker", "--log-level", "debug"))
	console := launch(t, as("console", "hotkey", "console", "--http", "127.0.0.1:0", "--listen", "127.0.0.1:0")...)
	c := startClient(t, client.Config{Endpoints: []string{etcd.URL}, TLS: secure, Username: "client", Password: password})
	testkit.Eventually(t, "keys turn hot, and the console is fed", func() bool { return allHot(c, "k") && w.metric("hotkey_feed_connected") == 1 })
	for _, action := range []string{"pin", "invalidate", "unpin", "ignore", "unignore", "remove"} {
		run(t, as("operator", "hotkey", "keys", action, "shop", "k0")...)
	}
	run(t, as("operator", "hotkey", "token", "set", "blog")...)
	testkit.Must(t, c.Remove(t.Context(), "k1"))
	testkit.Eventually(t, "the worker's statistics are stored", func() bool {
		return regexp.MustCompile(`(?m)^shop +1 +1 `).MatchString(run(t, as("operator", "hotkey", "status")...))
	})
	for want, command := range map[string][]string{
		"permission denied":                setRule("worker", "x"),
		"grant the etcd user":              setRule("client", "x"),
		"check the etcd user and password": as("nobody", "hotkey", "status"),
		"certificate":                      {"hotkey", "status", "--etcd", etcd.URL},
	} {
		if out, err := exec.CommandContext(t.Context(), command[0], command[1:]...).CombinedOutput(); err == nil || !strings.Contains(string(out), want) {
			t.Errorf("%q printed %s", command, out)
		}
	}

	// A restart forgets every token, and ends every watch.
	etcd.Stop()
	etcd.Start()
	run(t, setRule("operator", "new")...)
	testkit.Within(t, 15*time.Second, "everyone follows the new rules", func() bool { return allHot(c, "new") })
	if logs := w.output.String() + console.output.String(); slices.ContainsFunc([]string{password, "permission denied"}, func(s string) bool { return strings.Contains(logs, s) }) {
		t.Errorf("the logs hold a secret or a refusal:\n%s", logs)
	}
}
