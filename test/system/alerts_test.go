package system

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/hotkey/hotkey/internal/testkit"
)

// promtool runs in deploy/monitoring, and fails the test if it finds a fault.
func promtool(t *testing.T, args ...string) {
	t.Helper()
	if _, err := exec.LookPath("promtool"); err != nil {
		testkit.Missing(t, "promtool, from Debian's package prometheus")
	}

	command := exec.CommandContext(t.Context(), "promtool", args...)
	command.Dir = filepath.Join(root, "deploy", "monitoring")
	if output, err := command.CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", strings.Join(args, " "), err, output)
	}
}

func TestPrometheusAcceptsTheConfigurationAndTheAlerts(t *testing.T) {
	promtool(t, "check", "config", "prometheus.yaml")
	promtool(t, "check", "rules", "alerts.yaml")
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	promtool(t, "test", "rules", "alerts_test.yaml")
}

func TestEveryAlertIsTestedBothFiringAndQuiet(t *testing.T) {
	var alerts struct {
		Groups []struct {
			Rules []struct{ Alert string }
		}
	}
	testkit.Must(t, yaml.Unmarshal([]byte(read(t, "deploy/monitoring/alerts.yaml")), &alerts))
	var tests struct {
		Tests []struct {
			Checks []struct {
				Alert  string      `yaml:"alertname"`
				Firing []yaml.Node `yaml:"exp_alerts"`
			} `yaml:"alert_rule_test"`
		}
	}
	testkit.Must(t, yaml.Unmarshal([]byte(read(t, "deploy/monitoring/alerts_test.yaml")), &tests))

	firing := map[string]bool{}
	quiet := map[string]bool{}
	for _, test := range tests.Tests {
		for _, check := range test.Checks {
			if len(check.Firing) > 0 {
				firing[check.Alert] = true
			} else {
				quiet[check.Alert] = true
			}
		}
	}

	if len(alerts.Groups) == 0 {
		t.Fatal("found no alerts")
	}
	for _, group := range alerts.Groups {
		for _, rule := range group.Rules {
			if !firing[rule.Alert] || !quiet[rule.Alert] {
				t.Errorf("alerts_test.yaml needs a check in which %s fires, and one in which it does not", rule.Alert)
			}
		}
	}
}

// promtool parses only rules, so each of the dashboard's queries is given to it as one.
func TestPrometheusAcceptsTheDashboardsQueries(t *testing.T) {
	var dashboard struct {
		Panels []struct {
			Targets []struct{ Expr string }
		}
	}
	testkit.Must(t, json.Unmarshal([]byte(read(t, "deploy/monitoring/dashboard.json")), &dashboard))

	var rules []string
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			query := strings.ReplaceAll(target.Expr, "$__rate_interval", "1m")
			rules = append(rules, fmt.Sprintf("{record: query%d, expr: %q}", len(rules), query))
		}
	}
	if len(rules) == 0 {
		t.Fatal("found no queries")
	}

	file := filepath.Join(t.TempDir(), "queries.yaml")
	text := fmt.Sprintf("groups: [{name: dashboard, rules: [%s]}]", strings.Join(rules, ",\n  "))
	testkit.Must(t, os.WriteFile(file, []byte(text), 0o600))
	promtool(t, "check", "rules", file)
}
