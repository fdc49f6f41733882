package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

var (
	// ErrLastAdmin refuses a change that would leave no one to manage accounts.
	ErrLastAdmin = errors.New("that would leave no admin; make another account an admin first")
	// ErrTokenExists refuses a second token of the same name.
	ErrTokenExists = errors.New("there is a token of that name; choose another, or revoke it first")
)

// An Account is someone who may use the console.
type Account struct {
	Name         string   `json:"name"`
	Admin        bool     `json:"admin"`
	Edits        []string `json:"edits"` // apps
	Views        []string `json:"views"`
	PasswordHash string   `json:"-"`
}

// CanEdit says whether the account may change the app's rules and keys.
func (a Account) CanEdit(app string) bool { return a.Admin || slices.Contains(a.Edits, app) }

// CanView says whether the account may see the app.
func (a Account) CanView(app string) bool { return a.CanEdit(app) || slices.Contains(a.Views, app) }

func (s *Store) accounts(ctx context.Context, condition string, args ...any) ([]Account, error) {
	return query(ctx, s.readers, func(a *Account) []any {
		return []any{&a.Name, &a.PasswordHash, &a.Admin, (*jsonList[string])(&a.Edits), (*jsonList[string])(&a.Views)}
	}, `SELECT name, password_hash, admin, edits, views FROM accounts `+condition, args...)
}

// Accounts returns all accounts, by name.
func (s *Store) Accounts(ctx context.Context) ([]Account, error) {
	return s.accounts(ctx, `ORDER BY name`)
}

// Account returns the account of this name.
func (s *Store) Account(ctx context.Context, name string) (Account, error) {
	return first(s.accounts(ctx, `WHERE name = ?`, name))
}

// AccountOf returns the account that a login or token belongs to.
func (s *Store) AccountOf(ctx context.Context, secret string) (Account, error) {
	return first(s.accounts(ctx, `WHERE name = (SELECT account FROM tokens WHERE hash = ? AND (expires IS NULL OR expires > ?))`,
		string(registry.HashToken(secret)), time.Now().UnixMilli()))
}

// PutAccount creates or replaces an account. A new password ends its logins.
func (s *Store) PutAccount(ctx context.Context, a Account) error {
	return s.write(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `
			DELETE FROM tokens WHERE name IS NULL AND account = (SELECT name FROM accounts WHERE name = ?1 AND password_hash != ?2);
			INSERT INTO accounts VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE SET password_hash = ?2, admin = ?3, edits = ?4, views = ?5`,
			a.Name, a.PasswordHash, a.Admin, jsonList[string](a.Edits), jsonList[string](a.Views))
		return keepAnAdmin(ctx, tx, err)
	})
}

// DeleteAccount deletes an account, with its logins and tokens.
func (s *Store) DeleteAccount(ctx context.Context, name string) error {
	return s.write(ctx, func(tx *sql.Tx) error {
		return keepAnAdmin(ctx, tx, changed(tx.ExecContext(ctx, `DELETE FROM accounts WHERE name = ?`, name)))
	})
}

func keepAnAdmin(ctx context.Context, tx *sql.Tx, err error) error {
	var admins int
	if err == nil {
		err = tx.QueryRowContext(ctx, `SELECT count(*) FROM accounts WHERE admin`).Scan(&admins)
	}
	if err == nil && admins == 0 {
		return ErrLastAdmin
	}
	return err
}

// NewLogin returns a secret that stands for the account until it expires. Only its hash is kept.
func (s *Store) NewLogin(ctx context.Context, account string, expires time.Time) (string, error) {
	return s.newSecret(ctx, account, sql.NullString{}, sql.NullInt64{Int64: expires.UnixMilli(), Valid: true})
}

// NewToken returns a secret that stands for the account until it is revoked. Only its hash is kept.
func (s *Store) NewToken(ctx context.Context, account, name string) (string, error) {
	return s.newSecret(ctx, account, sql.NullString{String: name, Valid: true}, sql.NullInt64{})
}

func (s *Store) newSecret(ctx context.Context, account string, name sql.NullString, expires sql.NullInt64) (string, error) {
	secret := rand.Text()
	err := changed(s.writer.ExecContext(ctx, `INSERT OR IGNORE INTO tokens VALUES (?, ?, ?, ?, ?)`,
		string(registry.HashToken(secret)), account, name, time.Now().UnixMilli(), expires))
	if errors.Is(err, ErrNotFound) {
		err = ErrTokenExists
	}
	return secret, err
}

// EndLogin ends the login with this secret, if there is one.
func (s *Store) EndLogin(ctx context.Context, secret string) error {
	_, err := s.writer.ExecContext(ctx, `DELETE FROM tokens WHERE hash = ? AND name IS NULL`, string(registry.HashToken(secret)))
	return err
}

// A Token is a script's way in, without its secret.
type Token struct {
	Name    string    `json:"name"`
	Created time.Time `json:"created"`
}

// Tokens returns the account's tokens, by name.
func (s *Store) Tokens(ctx context.Context, account string) ([]Token, error) {
	return query(ctx, s.readers, func(t *Token) []any { return []any{&t.Name, unixMillis{&t.Created}} },
		`SELECT name, created FROM tokens WHERE account = ? AND name IS NOT NULL ORDER BY name`, account)
}

// RevokeToken deletes one of the account's tokens.
func (s *Store) RevokeToken(ctx context.Context, account, name string) error {
	return changed(s.writer.ExecContext(ctx, `DELETE FROM tokens WHERE account = ? AND name = ?`, account, name))
}
