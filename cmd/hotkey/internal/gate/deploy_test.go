package gate

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/hotkey/hotkey/internal/serve"
	"github.com/hotkey/hotkey/internal/testkit"
)

// shipped returns a file of deploy/gate, with each old text of the pairs replaced by the new.
func shipped(t *testing.T, name string, pairs ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("../../../../deploy/gate", name))
	testkit.Must(t, err)
	for i := 0; i < len(pairs); i += 2 {
		if !strings.Contains(string(text), pairs[i]) {
			t.Fatalf("%s no longer has %q, which this test replaces", name, pairs[i])
		}
	}
	return strings.NewReplacer(pairs...).Replace(string(text))
}

// A site is the addresses that a shipped file is given, and its time for a check.
type site struct{ front, gate, app, timeout string }

// A webServer writes its configuration into dir, and returns its arguments and the addresses that it will listen on.
type webServer func(t *testing.T, dir string, s site) (args, addresses []string)

func nginx(t *testing.T, dir string, s site) (args, addresses []string) {
	config := "daemon off; master_process off; pid nginx.pid; events {}\nhttp { access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += kind + "_temp_path " + kind + ";\n"
	}
	config += shipped(t, "nginx.conf",
		"listen 8000", "listen "+s.front, "127.0.0.1:8113", s.gate, "127.0.0.1:8080", s.app, "250ms", s.timeout)
	file := filepath.Join(dir, "nginx.conf")
	testkit.Must(t, os.WriteFile(file, []byte(config+"}"), 0o600))
	return []string{"-p", dir, "-c", file, "-e", "stderr"}, []string{s.front}
}

func caddy(t *testing.T, dir string, s site) (args, addresses []string) {
	standIn := testkit.FreeAddress(t)
	config := shipped(t, "Caddyfile",
		"\tservers {", "\tadmin off\n\tauto_https off\n\tservers {",
		":8000 {", strings.TrimPrefix(s.front, "127.0.0.1")+" {\n\tbind 127.0.0.1",
		":8114", strings.TrimPrefix(standIn, "127.0.0.1"),
		"127.0.0.1:8113", s.gate, "127.0.0.1:8080", s.app, "250ms", s.timeout)
	file := filepath.Join(dir, "Caddyfile")
	testkit.Must(t, os.WriteFile(file, []byte(config), 0o600))
	return []string{"run", "--config", file}, []string{s.front, standIn}
}

// start runs a web server in front of an application that echoes each request, and returns its address.
func start(t *testing.T, program string, configure webServer, gate, timeout string) string {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		testkit.Missing(t, program)
	}
	app := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, in *http.Request) {
		body, _ := io.ReadAll(in.Body) // A short body fails the comparison.
		_, _ = fmt.Fprintf(out, "%s %s %s", in.Method, in.RequestURI, body)
	}))
	t.Cleanup(app.Close)

	dir := t.TempDir()
	s := site{front: testkit.FreeAddress(t), gate: gate, app: app.Listener.Addr().String(), timeout: timeout}
	args, addresses := configure(t, dir, s)
	var output testkit.Buffer
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env = []string{"HOME=" + dir}
	cmd.Stderr = &output
	testkit.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Wait() // The end of the test has killed it.
		if t.Failed() {
			t.Logf("%.5000s", output.String())
		}
	})

	for _, address := range addresses {
		testkit.Eventually(t, program+" listens", func() bool {
			conn, err := net.Dial("tcp", address)
			return err == nil && conn.Close() == nil
		})
	}
	return s.front
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// serveGate serves handler with the gate's own bounds on requests.
func serveGate(t *testing.T, handler http.Handler) string {
	t.Helper()
	l := listen(t)
	ctx, stop := context.WithCancel(context.Background())
	t.Cleanup(stop)
	go serve.HTTP(ctx, l, nil, handler, slog.New(slog.DiscardHandler))
	return l.Addr().String()
}

func expectAdmitted(t *testing.T, front string) {
	t.Helper()
	body := strings.Repeat("pay ", 25_000)
	status, _, reply := send(t, front, "POST /login?next=1", body, fmt.Sprint("Content-Length: ", len(body)))
	if status != http.StatusOK || reply != "POST /login?next=1 "+body {
		t.Fatalf("got %d with %d bytes, %.80q; want the whole request to reach the application", status, len(reply), reply)
	}
}

func expectRefused(t *testing.T, front string) {
	t.Helper()
	forged := []string{
		"X-Forwarded-For: 192.0.2.1", "X-Forwarded-For: 192.0.2.2", "X-Original-URI: /x", "X-Forwarded-Uri: /x",
		"Connection: X-Forwarded-For, X-Forwarded-Uri, X-Original-URI", "Content-Length: 2",
	}
	for _, request := range []string{"GET /login", "POST /login?a=1", "PUT //a/../%6cogin"} {
		if status, retryAfter, _ := send(t, front, request, "hi", forged...); status != http.StatusTooManyRequests || retryAfter == "" {
			t.Errorf("%s: got %d with Retry-After %q, want 429 with a wait", request, status, retryAfter)
		}
	}

	upgrade := []string{"Transfer-Encoding: chunked", "Connection: Upgrade", "Upgrade: websocket"}
	if status, _, _ := send(t, front, "POST /login", "2\r\nhi\r\n0\r\n\r\n", upgrade...); status != http.StatusTooManyRequests {
		t.Errorf("a chunked upgrade: got %d, want 429", status)
	}

	large := "X-Large: " + strings.Repeat("a", 7000)
	for _, odd := range [][]string{{"X-Odd: a\x01b"}, {"X(Odd: a"}, {large, large}, {large, large, large, large}} {
		if status, _, _ := send(t, front, "GET /login", "", odd...); status/100 != 4 {
			t.Errorf("%.20q: got %d, want a refusal", odd, status)
		}
	}
}

func TestShippedConfigurations(t *testing.T) {
	for program, configure := range map[string]webServer{"nginx": nginx, "caddy": caddy} {
		for key, match := range map[Key]string{byAddress: "ip:127.0.0.1", byRoute: "route:/login"} {
			t.Run(program+" limits by "+string(key), func(t *testing.T) {
				// On a busy machine, the shipped timeout would take a slow gate for a frozen one.
				front := start(t, program, configure, serveGate(t, limiting(t, match, Config{Keys: []Key{key}})), "20s")
				expectAdmitted(t, front)
				expectRefused(t, front)
			})
		}

		t.Run(program+" admits with a dead gate", func(t *testing.T) {
			expectAdmitted(t, start(t, program, configure, testkit.FreeAddress(t), "250ms"))
		})
		t.Run(program+" admits with a frozen gate", func(t *testing.T) {
			// As for a stopped process, the kernel takes the connection, and nothing answers.
			front := start(t, program, configure, listen(t).Addr().String(), "250ms")
			began := time.Now()
			expectAdmitted(t, front)
			if took := time.Since(began); took > 10*time.Second {
				t.Errorf("the request waited for %v", took)
			}
		})
		t.Run(program+" admits with an overloaded gate", func(t *testing.T) {
			busy := func(out http.ResponseWriter, _ *http.Request) { http.Error(out, "busy", http.StatusServiceUnavailable) }
			expectAdmitted(t, start(t, program, configure, serveGate(t, http.HandlerFunc(busy)), "20s"))
		})
	}
}

func TestTheOtherConfigurationsAreYAMLAndAskTheirPaths(t *testing.T) {
	for name, path := range map[string]string{"traefik.yaml": forwardAuthPath, "envoy.yaml": envoyPrefix} {
		text := shipped(t, name)
		testkit.Must(t, yaml.Unmarshal([]byte(text), new(map[string]any)))
		if !strings.Contains(text, path+"\n") {
			t.Errorf("%s does not ask %s", name, path)
		}
	}
}
