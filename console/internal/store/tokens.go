package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

// Logins and tokens share a table. A login has no name and expires; a token has a name and does not.

// ErrTokenExists refuses a second token of the same name.
var ErrTokenExists = errors.New("there is a token of that name; choose another, or revoke it first")

// A Token lets a script act as an account. Its secret cannot be read back.
type Token struct {
	Name    string    `json:"name"`
	Created time.Time `json:"created"`
}

func hashSecret(secret string) string { return string(registry.HashToken(secret)) }

// NewLogin returns a secret that stands for the account until it expires. Only its hash is kept.
func (s *Store) NewLogin(ctx context.Context, account string, expires time.Time) (string, error) {
	return s.newSecret(ctx, account, sql.NullString{}, sql.NullInt64{Int64: expires.UnixMilli(), Valid: true})
}

// NewToken returns a secret that stands for the account until it is revoked. Only its hash is kept.
func (s *Store) NewToken(ctx context.Context, account, name string) (string, error) {
	return s.newSecret(ctx, account, sql.NullString{String: name, Valid: true}, sql.NullInt64{})
}

func (s *Store) newSecret(
	ctx context.Context, account string, name sql.NullString, expires sql.NullInt64,
) (string, error) {
	const statement = `INSERT OR IGNORE INTO tokens VALUES (?, ?, ?, ?, ?)`
	secret := rand.Text()
	hash := hashSecret(secret)
	created := time.Now().UnixMilli()

	inserted, err := changedAnyRow(s.writer.ExecContext(ctx, statement, hash, account, name, created, expires))
	if err != nil {
		return "", err
	}
	if !inserted {
		return "", ErrTokenExists
	}
	return secret, nil
}

// EndLogin ends the login with this secret, if there is one.
func (s *Store) EndLogin(ctx context.Context, secret string) error {
	_, err := s.writer.ExecContext(ctx, `DELETE FROM tokens WHERE hash = ? AND name IS NULL`, hashSecret(secret))
	return err
}

// Tokens returns the account's tokens, by name.
func (s *Store) Tokens(ctx context.Context, account string) ([]Token, error) {
	const statement = `SELECT name, created FROM tokens WHERE account = ? AND name IS NOT NULL ORDER BY name`
	fields := func(t *Token) []any { return []any{&t.Name, unixMillis{&t.Created}} }
	return query(ctx, s.readers, fields, statement, account)
}

// RevokeToken deletes one of the account's tokens.
func (s *Store) RevokeToken(ctx context.Context, account, name string) error {
	const statement = `DELETE FROM tokens WHERE account = ? AND name = ?`
	deleted, err := changedAnyRow(s.writer.ExecContext(ctx, statement, account, name))
	if err != nil {
		return err
	}
	if !deleted {
		return ErrNotFound
	}
	return nil
}
