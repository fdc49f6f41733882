// Package store is the console's SQLite database: history, the rules' change log, and accounts.
package store

import (
	"cmp"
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
	writer, readers *sql.DB
	serial          int64 // used only within a transaction of writer
}

// Open opens or creates the database in dir, and brings its schema up to date.
func Open(ctx context.Context, dir string) (_ *Store, err error) {
	path, err := filepath.Abs(filepath.Join(dir, "console.db"))
	if err == nil {
		err = create(path)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; give a writable directory with --data-dir", err)
	}
	open := func(connections int, query url.Values) *sql.DB {
		query["_pragma"] = append([]string{"busy_timeout(10000)", "temp_store(memory)"}, query["_pragma"]...)
		db, _ := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: query.Encode()}).String()) // it connects later
		db.SetMaxOpenConns(connections)
		db.SetMaxIdleConns(connections)
		return db
	}
	s := &Store{
		// With a write-ahead log, a commit outlasts the process; only a power cut can undo the last few.
		writer: open(1, url.Values{"_txlock": {"immediate"}, "_pragma": {
			"auto_vacuum(incremental)", "journal_mode(wal)", "synchronous(normal)", "foreign_keys(on)",
			"cache_size(-65536)", "wal_autocheckpoint(8000)", "journal_size_limit(67108864)",
		}}),
		readers: open(4, url.Values{"_pragma": {"query_only(on)"}}),
	}
	if err := s.migrate(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", path, err), s.Close())
	}
	return s, nil
}

// create makes the file readable by its owner alone, as it holds password hashes.
func create(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return file.Close()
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

func (s *Store) write(ctx context.Context, change func(*sql.Tx) error) error {
	tx, err := s.writer.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	if err := change(tx); err != nil {
		_ = tx.Rollback() // err says more
		return err
	}
	return tx.Commit()
}

// query returns a value for each row. fields says where a row's columns go.
func query[T any](ctx context.Context, db *sql.DB, fields func(*T) []any, statement string, args ...any) ([]T, error) {
	rows, err := db.QueryContext(ctx, statement, args...)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	values := []T{}
	for rows.Next() {
		var value T
		if err := rows.Scan(fields(&value)...); err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, rows.Err()
}

func first[T any](values []T, err error) (value T, _ error) {
	if err != nil || len(values) == 0 {
		return value, cmp.Or(err, ErrNotFound)
	}
	return values[0], nil
}

// changed returns ErrNotFound if a statement touched no row.
func changed(result sql.Result, err error) error {
	if err != nil {
		return err
	}
	if n, err := result.RowsAffected(); n == 0 {
		return cmp.Or(err, ErrNotFound)
	}
	return nil
}
