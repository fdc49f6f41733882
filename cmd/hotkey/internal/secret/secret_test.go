package secret

import (
	"crypto/x509"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

// promised is how soon a change must be in force.
const promised = 10 * time.Second

func newFile(t *testing.T, flag, text string) File {
	f := File{Flag: flag, Path: filepath.Join(t.TempDir(), "file")}
	write(t, f, text)
	return f
}

func write(t *testing.T, f File, text string) {
	testkit.Must(t, os.WriteFile(f.Path, []byte(text), 0o600))
}

// follow follows v until the test ends, and returns its log.
func follow[T any](t *testing.T, v *Value[T]) *testkit.Buffer {
	log := new(testkit.Buffer)
	go v.Follow(t.Context(), slog.New(slog.NewTextHandler(log, nil)))
	return log
}

func requireLine(t *testing.T, v *Value[string], want string) {
	t.Helper()
	if got := v.Get(); got != want {
		t.Fatalf("the secret is %q, want %q", got, want)
	}
}

// certificate returns a new certificate and its key, as PEM.
func certificate(t *testing.T) (cert, key string) {
	certPath, keyPath, _ := testkit.Certificate(t)
	cert, err := File{Path: certPath}.readText()
	testkit.Must(t, err)
	key, err = File{Path: keyPath}.readText()
	testkit.Must(t, err)
	return cert, key
}

func TestABadFileLeavesTheLastGoodLine(t *testing.T) {
	for cause, spoil := range map[string]func(path string) error{
		"is empty":     func(path string) error { return os.WriteFile(path, nil, 0o600) },
		"but is":       func(path string) error { return os.WriteFile(path, []byte(" \n"), 0o600) },
		"one line":     func(path string) error { return os.WriteFile(path, []byte("hun\x00\x00"), 0o600) },
		"no such file": func(string) error { return nil },
		"regular file": func(path string) error { return syscall.Mkfifo(path, 0o600) },
	} {
		synctest.Test(t, func(t *testing.T) {
			file := newFile(t, "--password-file", "hunter1\n")
			v, err := Line(file)
			testkit.Must(t, err)
			log := follow(t, v)

			testkit.Must(t, os.Remove(file.Path))
			testkit.Must(t, spoil(file.Path))
			time.Sleep(time.Minute)
			requireLine(t, v, "hunter1")
			if strings.Count(log.String(), cause) != 1 {
				t.Errorf("the log should say %q once:\n%s", cause, log)
			}

			testkit.Must(t, os.RemoveAll(file.Path))
			write(t, file, "\uFEFFhunter2\r\n")
			time.Sleep(promised)
			requireLine(t, v, "hunter2")
			if strings.Contains(log.String(), "hun") {
				t.Errorf("the log holds a secret:\n%s", log)
			}
		})
	}
}

func TestALineThatIsBeingWrittenIsNotTaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		file := newFile(t, "--password-file", "old")
		v, err := Line(file)
		testkit.Must(t, err)
		follow(t, v)

		const next = "written slowly"
		for i := range len(next) {
			write(t, file, next[:i+1])
			time.Sleep(1700 * time.Millisecond)
			requireLine(t, v, "old")
		}
		time.Sleep(promised)
		requireLine(t, v, next)
	})
}

func TestKubernetesSwapsALink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		publish := func(text string) {
			version := filepath.Dir(newFile(t, "", text).Path)
			testkit.Must(t, os.Symlink(version, filepath.Join(dir, "..data_tmp")))
			testkit.Must(t, os.Rename(filepath.Join(dir, "..data_tmp"), filepath.Join(dir, "..data")))
		}
		publish("one")
		file := File{Path: filepath.Join(dir, "password")}
		testkit.Must(t, os.Symlink("..data/file", file.Path))
		v, err := Line(file)
		testkit.Must(t, err)
		follow(t, v)

		publish("two")
		time.Sleep(promised)
		requireLine(t, v, "two")
	})
}

func TestAPipeIsReadOnce(t *testing.T) {
	reader, writer, err := os.Pipe()
	testkit.Must(t, err)
	defer func() { _ = reader.Close() }()
	_, _ = writer.WriteString("piped\n")
	testkit.Must(t, writer.Close())
	v, err := Line(File{Path: fmt.Sprint("/dev/fd/", reader.Fd())})
	testkit.Must(t, err)

	synctest.Test(t, func(t *testing.T) {
		log := follow(t, v)
		time.Sleep(time.Minute)
		requireLine(t, v, "piped")
		if log.String() != "" {
			t.Errorf("the log says:\n%s", log)
		}
	})
}

func TestACertificateWaitsForItsKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cert, key := certificate(t)
		certFile, keyFile := newFile(t, "--cert", cert), newFile(t, "--key", key)
		v, err := KeyPair(certFile, keyFile)
		testkit.Must(t, err)
		log := follow(t, v)
		first := v.Get()

		cert, key = certificate(t)
		write(t, certFile, cert)
		time.Sleep(promised)
		if v.Get() != first || !strings.Contains(log.String(), "does not match") {
			t.Fatalf("a certificate without its key was not refused:\n%s", log)
		}

		write(t, keyFile, key)
		write(t, certFile, cert+cert[:100])
		time.Sleep(promised)
		if v.Get() != first {
			t.Fatal("half a chain was taken")
		}

		write(t, certFile, cert)
		time.Sleep(promised)
		if v.Get() == first {
			t.Fatalf("the new pair was not taken:\n%s", log)
		}
	})
}

func TestABundleThatIsCutWithinACertificateIsNotTaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old, _ := certificate(t)
		added, _ := certificate(t)
		file := newFile(t, "--ca", old)
		v, err := Authorities(file)
		testkit.Must(t, err)
		follow(t, v)
		first := v.Get()

		// Without its last line end, a certificate is whole.
		for length := 1; length < len(old)-1; length++ {
			for _, before := range []string{"", added} {
				write(t, file, before+old[:length])
				time.Sleep(2 * settleTime)
				if v.Get() != first {
					t.Fatalf("this was taken:\n%s", before+old[:length])
				}
			}
		}

		bundle := "# a comment\n" + added + old + "# another"
		write(t, file, strings.ReplaceAll(bundle, "\n", "\r\n"))
		time.Sleep(promised)
		want := x509.NewCertPool()
		want.AppendCertsFromPEM([]byte(bundle))
		if !v.Get().Equal(want) {
			t.Error("the whole bundle was not taken")
		}
	})
}
