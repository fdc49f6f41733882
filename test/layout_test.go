// Package test checks the repository as a whole. The directories under it hold
// the tests of whole processes.
package test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
)

const module = "github.com/hotkey/hotkey/"

// A level is a row of the layout table in docs/architecture.md. Imports point to lower levels.
type level int

const (
	formats level = iota
	parts
	services
	tools
	assembly
)

// levelOf returns the level of a top-level directory.
func levelOf(top string) (l level, known bool) {
	switch top {
	case "proto", "rules":
		return formats, true
	case "internal":
		return parts, true
	case "worker", "console", "client":
		return services, true
	case "bench", "proxy":
		return tools, true
	case "cmd", "test", "examples":
		return assembly, true
	}
	return 0, false
}

// importFault says why one of our packages may not import another, or returns "" if it may.
func importFault(importer, imported string) string {
	fromTop, _, _ := strings.Cut(importer, "/")
	toTop, _, _ := strings.Cut(imported, "/")
	from, fromKnown := levelOf(fromTop)
	to, toKnown := levelOf(toTop)

	switch {
	case !fromKnown || !toKnown:
		return "a new top-level directory needs a level, in levelOf and in docs/architecture.md"
	case fromTop == toTop:
		return ""
	case from == formats:
		return "formats import nothing of ours"
	case from == services && to == services:
		return "services never import each other; move what they share to internal/"
	case to > from:
		return "imports point down the layout table, never up"
	}
	return ""
}

// The files are parsed, rather than listed by the go command, to cover every platform and build tag.
func TestImportsFollowTheLayout(t *testing.T) {
	root := os.DirFS("..")
	checked := 0
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		hidden := name != "." && strings.HasPrefix(entry.Name(), ".")
		if entry.IsDir() && (hidden || entry.Name() == "testdata") {
			return fs.SkipDir
		}
		if !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return nil
		}

		for _, imported := range ourImports(t, root, name) {
			checked++
			if fault := importFault(path.Dir(name), imported); fault != "" {
				t.Errorf("%s imports %s: %s", name, imported, fault)
			}
		}
		return nil
	})
	testkit.Must(t, err)

	if checked == 0 {
		t.Errorf("no file imports anything under %s; has the module been renamed?", module)
	}
}

// An application compiles all that the client imports, directly or through other packages.
func TestClientLeavesOutTheOperatorsCode(t *testing.T) {
	output, err := exec.CommandContext(t.Context(), "go", "list", "-deps", module+"client/...").Output()
	testkit.Must(t, err)
	imported := strings.Fields(string(output))

	if !slices.Contains(imported, module+"internal/link") {
		t.Fatalf("go list does not name internal/link among the client's imports:\n%s", output)
	}
	for _, dir := range []string{"internal/operator", "internal/top"} {
		if slices.Contains(imported, module+dir) {
			t.Errorf("the client imports %s, which only operators' tools need", dir)
		}
	}
}

// ourImports returns the directories of this module that a file imports.
func ourImports(t *testing.T, root fs.FS, name string) []string {
	t.Helper()
	source, err := fs.ReadFile(root, name)
	testkit.Must(t, err)
	file, err := parser.ParseFile(token.NewFileSet(), name, source, parser.ImportsOnly)
	testkit.Must(t, err)

	var dirs []string
	for _, spec := range file.Imports {
		imported, err := strconv.Unquote(spec.Path.Value)
		testkit.Must(t, err)
		if dir, ours := strings.CutPrefix(imported, module); ours {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

func TestWhichImportsAreAllowed(t *testing.T) {
	for _, c := range []struct {
		importer string
		imported string
		allowed  bool
	}{
		{importer: "cmd/hotkey", imported: "bench", allowed: true},
		{importer: "bench", imported: "client", allowed: true},
		{importer: "client/clientprom", imported: "client", allowed: true},
		{importer: "internal/link", imported: "internal/registry", allowed: true},
		{importer: "proxy/internal/cache", imported: "internal/instance", allowed: true},
		{importer: "internal/instance", imported: "client"},
		{importer: "proto", imported: "rules"},
		{importer: "rules", imported: "internal/show"},
		{importer: "internal/link", imported: "client"},
		{importer: "console/internal/store", imported: "worker"},
		{importer: "worker", imported: "bench"},
		{importer: "bench", imported: "test/cluster"},
		{importer: "unlisted", imported: "proto"},
	} {
		if fault := importFault(c.importer, c.imported); (fault == "") != c.allowed {
			t.Errorf("%s importing %s: got the fault %q, want allowed = %v", c.importer, c.imported, fault, c.allowed)
		}
	}
}
