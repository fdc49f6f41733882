package store

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"time"
)

// ErrLastAdmin refuses a change that would leave no one to manage accounts.
var ErrLastAdmin = errors.New("that would leave no admin; make another account an admin first")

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

// selectAccounts returns the accounts that an SQL clause chooses.
func (s *Store) selectAccounts(ctx context.Context, clause string, args ...any) ([]Account, error) {
	fields := func(a *Account) []any {
		return []any{&a.Name, &a.PasswordHash, &a.Admin, (*jsonList[string])(&a.Edits), (*jsonList[string])(&a.Views)}
	}
	statement := `SELECT name, password_hash, admin, edits, views FROM accounts ` + clause
	return query(ctx, s.readers, fields, statement, args...)
}

// selectAccount returns the one account that an SQL clause chooses, or ErrNotFound.
func (s *Store) selectAccount(ctx context.Context, clause string, args ...any) (Account, error) {
	accounts, err := s.selectAccounts(ctx, clause, args...)
	if err != nil {
		return Account{}, err
	}
	if len(accounts) == 0 {
		return Account{}, ErrNotFound
	}
	return accounts[0], nil
}

// Accounts returns all accounts, by name.
func (s *Store) Accounts(ctx context.Context) ([]Account, error) {
	return s.selectAccounts(ctx, `ORDER BY name`)
}

// Account returns the account of this name.
func (s *Store) Account(ctx context.Context, name string) (Account, error) {
	return s.selectAccount(ctx, `WHERE name = ?`, name)
}

// AccountOf returns the account that a login or token belongs to.
func (s *Store) AccountOf(ctx context.Context, secret string) (Account, error) {
	const clause = `WHERE name = (SELECT account FROM tokens WHERE hash = ? AND (expires IS NULL OR expires > ?))`
	return s.selectAccount(ctx, clause, hashSecret(secret), time.Now().UnixMilli())
}

// PutAccount creates or replaces an account. A new password ends its logins.
func (s *Store) PutAccount(ctx context.Context, a Account) error {
	const statements = `
		DELETE FROM tokens
		WHERE name IS NULL AND account = (SELECT name FROM accounts WHERE name = ?1 AND password_hash != ?2);

		INSERT INTO accounts VALUES (?1, ?2, ?3, ?4, ?5)
		ON CONFLICT DO UPDATE SET password_hash = ?2, admin = ?3, edits = ?4, views = ?5`

	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, statements,
			a.Name, a.PasswordHash, a.Admin, jsonList[string](a.Edits), jsonList[string](a.Views))
		if err != nil {
			return err
		}
		return requireAnAdmin(ctx, tx)
	})
}

// DeleteAccount deletes an account, with its logins and tokens.
func (s *Store) DeleteAccount(ctx context.Context, name string) error {
	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		deleted, err := changedAnyRow(tx.ExecContext(ctx, `DELETE FROM accounts WHERE name = ?`, name))
		if err != nil {
			return err
		}
		if !deleted {
			return ErrNotFound
		}
		return requireAnAdmin(ctx, tx)
	})
}

func requireAnAdmin(ctx context.Context, tx *sql.Tx) error {
	var admins int
	if err := tx.QueryRowContext(ctx, `SELECT count(*) FROM accounts WHERE admin`).Scan(&admins); err != nil {
		return err
	}
	if admins == 0 {
		return ErrLastAdmin
	}
	return nil
}
