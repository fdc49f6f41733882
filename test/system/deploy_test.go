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
)

func read(t *testing.T, pattern string) string {
	files, err := filepath.Glob("../../" + pattern)
	if err != nil || len(files) == 0 {
		t.Fatalf("no %s: %v", pattern, err)
	}
	var all strings.Builder
	for _, file := range files {
		text, err := os.ReadFile(file)
		testkit.Must(t, err)
		all.Write(text)
	}
	return all.String()
}

func TestMetricsThatAreNamedAreExportedAndTheReverse(t *testing.T) {
	etcd, registry, scrape := startShop(t), prometheus.NewRegistry(), httptest.NewRecorder()
	_, exported := testkit.Get(t, "http://"+startWorker(t, etcd.URL, nil).http+"/metrics")
	registry.MustRegister(clientprom.NewCollector(startClient(t, client.Config{Endpoints: []string{etcd.URL}})))
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(scrape, httptest.NewRequest(http.MethodGet, "/", nil))
	exported += scrape.Body.String()

	alerts, dashboard, docs := read(t, "deploy/monitoring/alerts.yaml"), read(t, "deploy/monitoring/dashboard.json"), read(t, "docs/*.md")
	if err := yaml.Unmarshal([]byte(alerts), new(yaml.Node)); err != nil || !json.Valid([]byte(dashboard)) {
		t.Errorf("the alerts or the dashboard cannot be parsed: %v", err)
	}
	for _, name := range regexp.MustCompile(`\b(hotkey|process)_[a-z_]+[a-z]\b`).FindAllString(alerts+dashboard+docs, -1) {
		if !strings.Contains(exported, "# TYPE "+name+" ") {
			t.Errorf("%s is not exported", name)
		}
	}
	for _, match := range regexp.MustCompile(`(?:TYPE |reason="|outcome=")((?:hotkey_)?\w+)`).FindAllStringSubmatch(strings.Join(regexp.MustCompile(`.*hotkey_.*`).FindAllString(exported, -1), "\n"), -1) {
		if !strings.Contains(docs, "`"+match[1]+"`") {
			t.Errorf("%s is not documented", match[1])
		}
	}
}

func TestVariablesInDeployAreFlags(t *testing.T) {
	help := run(t, "hotkey", "worker", "--help") + run(t, "hotkey", "console", "--help") + " HOTKEY_IMAGE" // that one is for Compose
	files := read(t, "deploy/kubernetes/*") + read(t, "deploy/systemd/*") + read(t, "deploy/compose.yaml") + read(t, "deploy/Dockerfile")
	for _, name := range regexp.MustCompile(`HOTKEY_[A-Z_]+`).FindAllString(files, -1) {
		if flag := "--" + strings.ToLower(strings.ReplaceAll(name[len("HOTKEY_"):], "_", "-")); !strings.Contains(help, flag+" ") && !strings.Contains(help, name) {
			t.Errorf("%s sets nothing", name)
		}
	}
}
