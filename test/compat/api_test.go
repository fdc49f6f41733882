//go:build compat

package compat

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

// apidiffTool is pinned here and stays out of go.mod, which importers inherit.
const apidiffTool = "golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5"

// publicPackages returns the import paths that the release offers to other modules.
func publicPackages(t *testing.T, release version) []string {
	t.Helper()
	const libraries = `{{if ne .Name "main"}}{{.ImportPath}}{{end}}`
	listed := process.Output(t, release.command("go", "list", "-f", libraries, "./..."))
	private := regexp.MustCompile(`/(internal|test|examples)(/|$)`)

	var public []string
	for _, path := range lines(listed) {
		if !private.MatchString(path) {
			public = append(public, path)
		}
	}
	if len(public) == 0 {
		t.Fatalf("the release has no public package among:\n%s", listed)
	}
	return public
}

func TestGoAPI(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	install := today().command("go", "install", apidiffTool)
	install.Env = append(install.Env, "GOBIN="+dir)
	process.Output(t, install)
	apidiff := filepath.Join(dir, "apidiff")

	eachRelease(t, func(t *testing.T, release version) {
		released := filepath.Join(t.TempDir(), "released.api")
		for _, path := range publicPackages(t, release) {
			process.Output(t, release.command(apidiff, "-w", released, path))

			// apidiff exits with 0 whatever it finds.
			changes := process.Output(t, today().command(apidiff, "-incompatible", released, path))
			if changes != "" {
				t.Errorf("%s has incompatible changes:\n%s", path, changes)
			}
		}
	})
}

// apidiff ignores struct tags, but they are the format of what "hotkey bench --json" prints.
func TestJSONNamesOfPublicTypes(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release version) {
		paths := publicPackages(t, release)
		compare(t, release, func(v version) []string { return jsonNamesInPackages(t, v, paths) })
	})
}

func jsonNamesInPackages(t *testing.T, v version, paths []string) []string {
	t.Helper()
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(process.Output(t, v.command("go", "list", "-export", "-f", "{{.Export}}", path)))
	})

	var facts []string
	for _, path := range paths {
		pkg, err := compiled.Import(path)
		testkit.Must(t, err)
		for _, name := range pkg.Scope().Names() {
			facts = append(facts, jsonNames(pkg.Scope().Lookup(name))...)
		}
	}
	return facts
}

// jsonNames lists the JSON names of an exported struct's fields.
func jsonNames(object types.Object) []string {
	fields, isStruct := object.Type().Underlying().(*types.Struct)
	if !isStruct || !object.Exported() {
		return nil
	}

	var facts []string
	for i := range fields.NumFields() {
		name, _, _ := strings.Cut(reflect.StructTag(fields.Tag(i)).Get("json"), ",")
		if name != "" {
			field := fmt.Sprintf("%s.%s.%s", object.Pkg().Name(), object.Name(), fields.Field(i).Name())
			facts = append(facts, fmt.Sprintf("%s is %q in JSON", field, name))
		}
	}
	return facts
}

func TestWireFields(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	eachRelease(t, func(t *testing.T, release version) {
		compare(t, release, func(v version) []string {
			return lines(launchClient(t, v, etcd.URL, "shop").do("schema"))
		})
	})
}
