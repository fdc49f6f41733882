// Package store is the console's SQLite database: history, traffic, the busiest keys by the minute,
// the logs of rule changes and key actions, and accounts.
//
// The files in migrations/ describe the tables. The package has no mutex: all
// writes go through one connection, for which they wait in turn.
package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"

	"github.com/pressly/goose/v3"
	_ "modernc.org/sqlite" // the driver
)

// A released migration never changes. A new version of the schema is a new file.
//
//go:embed migrations/*.sql
var migrations embed.FS

// ErrNotFound means that there is no such record.
var ErrNotFound = errors.New("not found")

// A Store is safe for concurrent use.
type Store struct {
	// SQLite has one writer at a time, and readers that never wait for it.
	writer  *sql.DB
	readers *sql.DB

	// serial is the low bits of the last detection's id. It is used only within a transaction of writer.
	serial int64
}

// Open opens or creates the database in dir, and brings its schema up to date.
func Open(ctx context.Context, dir string) (*Store, error) {
	path, err := createFile(dir)
	if err != nil {
		return nil, fmt.Errorf("%w; give a writable directory with --data-dir", err)
	}

	s := &Store{writer: openWriter(path), readers: openReaders(path)}
	if err := s.migrate(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", path, err), s.Close())
	}
	return s, nil
}

// createFile returns the path of the database, and creates the file if it is
// missing. Only its owner may read it, as it holds password hashes.
func createFile(dir string) (string, error) {
	path, err := filepath.Abs(filepath.Join(dir, "console.db"))
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return "", err
	}

	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return path, nil
	}
	if err != nil {
		return "", err
	}
	return path, file.Close()
}

func openWriter(path string) *sql.DB {
	// With a write-ahead log, a commit outlasts the process. Only a power cut can undo the last few.
	pragmas := []string{
		"auto_vacuum(incremental)",
		"journal_mode(wal)",
		"synchronous(normal)",
		"foreign_keys(on)",
		"cache_size(-65536)",           // 64 MiB
		"wal_autocheckpoint(8000)",     // pages
		"journal_size_limit(67108864)", // 64 MiB
	}
	return openPool(path, 1, url.Values{"_txlock": {"immediate"}, "_pragma": pragmas})
}

func openReaders(path string) *sql.DB {
	const connections = 4
	return openPool(path, connections, url.Values{"_pragma": {"query_only(on)"}})
}

func openPool(path string, connections int, options url.Values) *sql.DB {
	commonPragmas := []string{"busy_timeout(10000)", "temp_store(memory)"}
	options["_pragma"] = append(commonPragmas, options["_pragma"]...)
	source := url.URL{Scheme: "file", Path: path, RawQuery: options.Encode()}

	db, _ := sql.Open("sqlite", source.String()) // It connects later, and any error comes then.
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections)
	return db
}

func (s *Store) migrate(ctx context.Context) error {
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(goose.DialectSQLite3, s.writer, files, goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}

	stored, known, err := provider.GetVersions(ctx)
	if err != nil {
		return err
	}
	if stored > known {
		return fmt.Errorf("its schema is version %d, and this release knows up to %d; run a newer release", stored, known)
	}

	_, err = provider.Up(ctx)
	return err
}

// Close closes the database.
func (s *Store) Close() error { return errors.Join(s.readers.Close(), s.writer.Close()) }
