package system

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.yaml.in/yaml/v3"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clientprom"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

// read returns the text of all the repository's files that match the patterns.
func read(t *testing.T, patterns ...string) string {
	t.Helper()
	var all strings.Builder
	for _, pattern := range patterns {
		files, err := filepath.Glob(filepath.Join(root, pattern))
		testkit.Must(t, err)
		if len(files) == 0 {
			t.Fatalf("no file matches %s", pattern)
		}
		for _, file := range files {
			text, err := os.ReadFile(file)
			testkit.Must(t, err)
			all.Write(text)
		}
	}
	return all.String()
}

// scrapeClient returns what Prometheus would read from an application.
func scrapeClient(c *client.Client) string {
	registry := prometheus.NewRegistry()
	registry.MustRegister(clientprom.NewCollector(c))

	scrape := httptest.NewRecorder()
	request := httptest.NewRequest(http.MethodGet, "/", nil)
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(scrape, request)
	return scrape.Body.String()
}

func TestMetricsThatAreNamedAreExportedAndTheReverse(t *testing.T) {
	t.Parallel()
	etcd := startShop(t)
	w := startWorker(t, etcd.URL, "--metrics-top-keys", "1")

	// Some metrics exist only while there is something to say: of a busy key, of a limited one, and of an app that has lost its rules.
	c := startClient(t, client.Config{Endpoints: []string{etcd.URL}})
	pace(t, 100, func(int) { c.IsHot("k") })
	process.Run(t, "hotkey", "rules", "set", "shop", "--etcd", etcd.URL, process.File(t, `
- {key: k, interval: 2s, threshold: 100, duration: 1m}
- {key: scraper, limit: 1/h}`))
	pace(t, 100, func(int) { c.Allow("scraper") })
	etcd.Put("/jd/rules/blog", "["+cluster.Rule("k", 2, 100, 60)+"]")
	testkit.Eventually(t, "the blog has its rule", func() bool { return w.Metric("hotkey_rules", "blog") == 1 })
	testkit.Join(t, w.Address, "blog")
	etcd.Delete("/jd/rules/blog")
	testkit.Eventually(t, "all three show", func() bool {
		return w.Metric("hotkey_key_uses_per_second") > 0 && w.Metric("hotkey_limited_key_requests_per_second") > 0 &&
			w.Metric("hotkey_clients_without_rules") > 0
	})
	_, exported := testkit.Get(t, "http://"+w.HTTP+"/metrics")
	exported += scrapeClient(c)

	// A proxy exports all its metrics even without a Redis.
	p := startProxy(t, etcd.URL, testkit.FreeAddress(t))
	_, ofProxy := testkit.Get(t, "http://"+p.http+"/metrics")
	exported += ofProxy

	alerts := read(t, "deploy/monitoring/alerts.yaml")
	if err := yaml.Unmarshal([]byte(alerts), new(yaml.Node)); err != nil {
		t.Errorf("the alerts cannot be parsed: %v", err)
	}
	dashboard := read(t, "deploy/monitoring/dashboard.json")
	if !json.Valid([]byte(dashboard)) {
		t.Error("the dashboard is not JSON")
	}
	docs := read(t, "docs/*.md")

	metricName := regexp.MustCompile(`\b(hotkey|process)_[a-z_]+[a-z]\b`)
	for _, name := range metricName.FindAllString(alerts+dashboard+docs, -1) {
		if !strings.Contains(exported, "# TYPE "+name+" ") {
			t.Errorf("%s is not exported", name)
		}
	}

	// The docs explain each of our metrics, and each value of the labels that say what happened.
	term := regexp.MustCompile(`(?:TYPE |(?:reason|outcome|source|result|state)=")(\w+)`)
	for line := range strings.Lines(exported) {
		if !strings.Contains(line, "hotkey_") {
			continue
		}
		for _, match := range term.FindAllStringSubmatch(line, -1) {
			if !strings.Contains(docs, "`"+match[1]+"`") {
				t.Errorf("%s is not documented", match[1])
			}
		}
	}
}

func TestVariablesInDeployAreFlags(t *testing.T) {
	for files, commands := range map[string][]string{
		"deploy/*/*worker*":   {"worker"},
		"deploy/*/*console*":  {"console"},
		"deploy/*/*proxy*":    {"proxy"},
		"deploy/kubernetes/*": {"worker", "console", "proxy"},
		"deploy/compose.yaml": {"worker", "console", "proxy"},
		"deploy/Dockerfile":   {"worker", "console"},
	} {
		help := ""
		for _, command := range commands {
			help += process.Run(t, "hotkey", command, "--help")
		}

		for _, variable := range regexp.MustCompile(`HOTKEY_[A-Z_]+`).FindAllString(read(t, files), -1) {
			if variable == "HOTKEY_IMAGE" {
				continue // Compose reads this one.
			}
			name := strings.TrimPrefix(variable, "HOTKEY_")
			flag := "--" + strings.ToLower(strings.ReplaceAll(name, "_", "-"))
			if !strings.Contains(help, flag+" ") && !strings.Contains(help, variable+")") {
				t.Errorf("%s in %s sets nothing", variable, files)
			}
		}
	}
}
