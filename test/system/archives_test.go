//go:build e2e

package system

import (
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

func TestArchivesAndClonesRunTheDemo(t *testing.T) {
	dist := t.TempDir()
	process.Run(t, "make", "-C", root, "dist", "DIST="+dist, "VERSION=test")
	checked := process.Run(t, "sh", "-c", `cd "$0" && sha256sum -c SHA256SUMS`, dist)
	if strings.Count(checked, ": OK") != 4 {
		t.Errorf("the checksums should cover four platforms:\n%s", checked)
	}

	unpacked := t.TempDir()
	name := "hotkey-test-" + runtime.GOOS + "-" + runtime.GOARCH
	process.Run(t, "tar", "-C", unpacked, "-xf", filepath.Join(dist, name+".tar.gz"))
	runDemo(t, filepath.Join(unpacked, name, "hotkey"))
	checkLinks(t, filepath.Join(unpacked, name))

	clone := t.TempDir()
	bin := t.TempDir()
	process.Run(t, "git", "clone", "--quiet", root, clone)
	process.Run(t, "env", "GOBIN="+bin, "make", "-C", clone, "install")
	runDemo(t, filepath.Join(bin, "hotkey"))
}

// checkLinks checks that an unpacked archive has what its pages link to.
func checkLinks(t *testing.T, dir string) {
	t.Helper()
	pages, err := filepath.Glob(filepath.Join(dir, "docs", "*.md"))
	testkit.Must(t, err)
	pages = append(pages, filepath.Join(dir, "README.md"), filepath.Join(dir, "CONTRIBUTING.md"))

	code := regexp.MustCompile("(?s)```.*?```")
	link := regexp.MustCompile(`\]\(([^):#]+)[)#]`)
	for _, page := range pages {
		text, err := os.ReadFile(page)
		testkit.Must(t, err)
		for _, match := range link.FindAllStringSubmatch(code.ReplaceAllString(string(text), ""), -1) {
			// A link to source code is for readers of the repository.
			isSource := strings.HasSuffix(match[1], ".go") || strings.HasSuffix(match[1], ".proto")
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), match[1])); err != nil && !isSource {
				t.Errorf("%s links to %s, which the archive lacks", filepath.Base(page), match[1])
			}
		}
	}
}

// runDemo checks that the demo finds a hot key, shows its app in the console, and stops cleanly.
func runDemo(t *testing.T, hotkey string) {
	t.Helper()
	demo := process.Launch(t, hotkey, "dev", "--demo",
		"--data-dir", "data",
		"--etcd-listen", "127.0.0.1:0",
		"--console", "127.0.0.1:0",
	)
	demo.Output.Await(t, "HOT")

	consoleURL := regexp.MustCompile(`console +(\S+)`).FindStringSubmatch(demo.Output.String())[1]
	if _, page := testkit.Get(t, consoleURL); !strings.Contains(page, "/apps/demo") {
		t.Errorf("the console shows %s", page)
	}

	demo.Signal(os.Interrupt)
	testkit.Must(t, demo.Wait())
}
