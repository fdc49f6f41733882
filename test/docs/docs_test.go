// Package docs checks that the manual's links and examples hold.
package docs

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

const root = "../../"

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	testkit.Must(t, err)
	return string(text)
}

// findAll returns the first group of each match of pattern.
func findAll(pattern, text string) []string {
	var found []string
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

// firstBlock returns a page's first code block in the given language.
func firstBlock(t *testing.T, page, language string) string {
	t.Helper()
	blocks := findAll("(?s)```"+language+"\n(.*?)```", readFile(t, page))
	if len(blocks) == 0 {
		t.Fatalf("%s has no %s block", page, language)
	}
	return blocks[0]
}

// prose returns a page without its code blocks, where text can look like a link or a heading.
func prose(t *testing.T, page string) string {
	t.Helper()
	return regexp.MustCompile("(?s)```.*?```").ReplaceAllString(readFile(t, page), "")
}

// anchors returns the names by which links reach a page's headings.
func anchors(t *testing.T, page string) []string {
	t.Helper()
	punctuation := regexp.MustCompile(`[^\w -]`)
	var names []string
	for _, heading := range findAll(`(?m)^#+ (.*)`, prose(t, page)) {
		words := punctuation.ReplaceAllString(strings.ToLower(heading), "")
		names = append(names, strings.ReplaceAll(words, " ", "-"))
	}
	return names
}

func TestLinksLeadSomewhere(t *testing.T) {
	pages, err := filepath.Glob(root + "docs/*.md")
	testkit.Must(t, err)
	pages = append(pages, root+"README.md", root+"CONTRIBUTING.md")

	for _, page := range pages {
		// A link with a colon leads out of the repository.
		for _, link := range findAll(`\]\(([^):]+)\)`, prose(t, page)) {
			path, anchor, _ := strings.Cut(link, "#")
			target := page
			if path != "" {
				target = filepath.Join(filepath.Dir(page), path)
			}

			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s links to %s: %v", page, link, err)
				continue
			}
			if anchor != "" && !slices.Contains(anchors(t, target), anchor) {
				t.Errorf("%s links to %s, but there is no such heading", page, link)
			}
		}
	}
}

func TestGettingStartedHasAValidRuleAndProgram(t *testing.T) {
	const page = root + "docs/getting-started.md"
	_, err := rules.Parse([]byte(firstBlock(t, page, "yaml")))
	testkit.Must(t, err)

	// The program listens on a fixed port, so it is built but not run.
	dir := t.TempDir()
	source := filepath.Join(dir, "main.go")
	testkit.Must(t, os.WriteFile(source, []byte(firstBlock(t, page, "go")), 0o600))
	build := exec.CommandContext(t.Context(), "go", "build", "-o", filepath.Join(dir, "shop"), source)
	if output, err := build.CombinedOutput(); err != nil {
		t.Errorf("the program does not build: %v\n%s", err, output)
	}
}

// scrapedJobs returns the job names in a Prometheus configuration.
func scrapedJobs(t *testing.T, text string) []string {
	t.Helper()
	var config struct {
		Jobs []struct {
			Name string `yaml:"job_name"`
		} `yaml:"scrape_configs"`
	}
	testkit.Must(t, yaml.Unmarshal([]byte(text), &config))

	var names []string
	for _, job := range config.Jobs {
		names = append(names, job.Name)
	}
	return names
}

func TestScrapeConfigsHaveTheJobsThatAlertsSelect(t *testing.T) {
	selected := findAll(`job="([^"]+)"`, readFile(t, root+"deploy/monitoring/alerts.yaml"))
	if len(selected) == 0 {
		t.Fatal("no alert selects a job")
	}

	configs := map[string]string{
		"prometheus.yaml": readFile(t, root+"deploy/monitoring/prometheus.yaml"),
		"monitoring.md":   firstBlock(t, root+"docs/monitoring.md", "yaml"),
	}
	for name, config := range configs {
		scraped := scrapedJobs(t, config)
		for _, job := range selected {
			if !slices.Contains(scraped, job) {
				t.Errorf("%s has the jobs %q, but the alerts select %q", name, scraped, job)
			}
		}
	}
}
