//go:build compat

// Package compat checks that today's code keeps the promises of the last release.
// Run it with "make compat".
//
// It builds two versions: the release, from git history, and the working tree.
// Most checks ask both the same question, write each answer as a list of facts,
// and require that today's list has every fact of the release's. So adding to an
// interface passes, and there is no golden file to keep up to date.
package compat

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// lastRelease is the commit to compare with. Change it after each release.
const lastRelease = "f20cf16e251bb3af07b674362800a2a3bc819036"

const (
	// buildVariable is how TestMain tells the tests where it has put its builds.
	buildVariable = "COMPAT_BUILD_DIR"
	driverPackage = "./test/compat/testdata/driver"
)

// A version is a source tree, and the programs built from it.
type version struct {
	name string
	root string // of the source
	bin  string
}

func release() version {
	dir := filepath.Join(os.Getenv(buildVariable), "release")
	return version{name: "release", root: filepath.Join(dir, "source"), bin: dir}
}

func today() version {
	return version{name: "today", root: "../..", bin: filepath.Join(os.Getenv(buildVariable), "today")}
}

func (v version) hotkey() string { return filepath.Join(v.bin, "hotkey") }
func (v version) driver() string { return filepath.Join(v.bin, "driver") }

// command returns a command that runs in the version's source tree.
func (v version) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = v.root
	cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	return cmd
}

func TestMain(m *testing.M) {
	if err := buildAndRun(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func buildAndRun(m *testing.M) error {
	dir, err := os.MkdirTemp("", "hotkey-compat")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if err := os.Setenv(buildVariable, dir); err != nil {
		return err
	}

	// With -trimpath, Go's build cache serves the release wherever it is unpacked.
	// It goes in GOFLAGS to reach the builds that apidiff starts too.
	flags, err := exec.Command("go", "env", "GOFLAGS").Output()
	if err != nil {
		return fmt.Errorf("go env GOFLAGS: %w", err)
	}
	if err := os.Setenv("GOFLAGS", strings.TrimSpace(string(flags))+" -trimpath"); err != nil {
		return err
	}

	if err := unpackRelease(); err != nil {
		return err
	}
	for _, v := range []version{release(), today()} {
		build := v.command("go", "build", "-o", v.bin+"/", "./cmd/hotkey", driverPackage)
		if err := execute(build); err != nil {
			return fmt.Errorf("build %s: %w", v.name, err)
		}
	}

	m.Run()
	return nil
}

// unpackRelease writes the release's source, with today's driver in it.
func unpackRelease() error {
	if err := execute(today().command("git", "cat-file", "-e", lastRelease+"^{commit}")); err != nil {
		return fmt.Errorf(`the last release is not in this tree's git history; `+
			`use a full clone, or run "git fetch --unshallow" in a shallow one: %w`, err)
	}

	root := release().root
	if err := os.MkdirAll(root, 0o700); err != nil {
		return err
	}
	archive := root + ".tar"
	if err := execute(today().command("git", "archive", "--output", archive, lastRelease)); err != nil {
		return err
	}
	if err := execute(release().command("tar", "-xf", archive)); err != nil {
		return err
	}

	// The release may have an older driver of its own.
	driver := filepath.Join(root, driverPackage)
	if err := os.RemoveAll(driver); err != nil {
		return err
	}
	return os.CopyFS(driver, os.DirFS(filepath.Join(today().root, driverPackage)))
}

func execute(cmd *exec.Cmd) error {
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%q: %w\n%s", cmd.Args, err, output)
	}
	return nil
}
