//go:build compat

// Package compat checks that today's code keeps the promises of every release.
// Run it with "make compat".
//
// It builds each release from git history, and the working tree. Most checks ask
// a release and today's code the same question, write each answer as a list of
// facts, and require that today's list has every fact of the release's. So adding
// to an interface passes, and there is no golden file to keep up to date.
package compat

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// releasedCommits lists the releases, oldest first. Add to it after each release.
func releasedCommits() []string {
	return []string{
		"f20cf16e251bb3af07b674362800a2a3bc819036",
		"01de794589a7ab99fcea591f0df232ace5518f44",
	}
}

// A feature is something that the first release lacks. Its value is the number of the release that added it.
type feature int

const (
	consoleSchema2 feature = 2 // the busiest keys by minute, and the log of actions on keys
	etcdValues2    feature = 2 // lease IDs that name a worker or time a pin
	ranking        feature = 2 // "hotkey top", and its routes
	removeAction   feature = 2 // in the console
	redisProxy     feature = 2
)

const (
	// buildVariable is how TestMain tells the tests where it has put its builds.
	buildVariable = "COMPAT_BUILD_DIR"
	driverPackage = "./test/compat/testdata/driver"
)

// A version is a source tree, and the programs built from it.
type version struct {
	name   string
	number int    // the first release is 1, and today's code follows the last
	commit string // empty for today's code
	root   string // of the source
	bin    string
}

func releases() []version {
	var all []version
	for i, commit := range releasedCommits() {
		name := commit[:7]
		dir := filepath.Join(os.Getenv(buildVariable), name)
		all = append(all, version{name: name, number: i + 1, commit: commit, root: filepath.Join(dir, "source"), bin: dir})
	}
	return all
}

func today() version {
	return version{
		name:   "today",
		number: len(releasedCommits()) + 1,
		root:   "../..",
		bin:    filepath.Join(os.Getenv(buildVariable), "today"),
	}
}

// eachRelease runs check as a parallel subtest for every release that has the needed features.
func eachRelease(t *testing.T, check func(t *testing.T, release version), needed ...feature) {
	t.Helper()
	for _, release := range releases() {
		lacks := func(f feature) bool { return !release.has(f) }
		if slices.ContainsFunc(needed, lacks) {
			continue
		}
		t.Run(release.name, func(t *testing.T) {
			t.Parallel()
			check(t, release)
		})
	}
}

func (v version) has(f feature) bool { return v.number >= int(f) }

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

	// With -trimpath, Go's build cache serves a release wherever it is unpacked.
	// It goes in GOFLAGS to reach the builds that apidiff starts too.
	flags, err := exec.Command("go", "env", "GOFLAGS").Output()
	if err != nil {
		return fmt.Errorf("go env GOFLAGS: %w", err)
	}
	if err := os.Setenv("GOFLAGS", strings.TrimSpace(string(flags))+" -trimpath"); err != nil {
		return err
	}

	for _, release := range releases() {
		if err := unpack(release); err != nil {
			return err
		}
	}
	for _, v := range append(releases(), today()) {
		build := v.command("go", "build", "-o", v.bin+"/", "./cmd/hotkey", driverPackage)
		if err := execute(build); err != nil {
			return fmt.Errorf("build %s: %w", v.name, err)
		}
	}

	m.Run()
	return nil
}

// unpack writes a release's source, with today's driver in it.
func unpack(release version) error {
	if err := execute(today().command("git", "cat-file", "-e", release.commit+"^{commit}")); err != nil {
		return fmt.Errorf(`release %s is not in this tree's git history; `+
			`use a full clone, or run "git fetch --unshallow" in a shallow one: %w`, release.name, err)
	}

	root := release.root
	if err := os.MkdirAll(root, 0o700); err != nil {
		return err
	}
	archive := root + ".tar"
	if err := execute(today().command("git", "archive", "--output", archive, release.commit)); err != nil {
		return err
	}
	if err := execute(release.command("tar", "-xf", archive)); err != nil {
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
