package store

import (
	"context"
	"database/sql"
	"errors"
)

// These write only the columns that they are about. Checking and hashing a password takes
// long enough for someone else to edit the account, and writing it all back would undo that.

// ErrPasswordChanged refuses a new password that was allowed by one that no longer holds.
var ErrPasswordChanged = errors.New("the account's password was changed meanwhile; sign in again")

// ReplacePassword gives the account a new password if it still has the old one, and ends its logins.
func (s *Store) ReplacePassword(ctx context.Context, name, oldHash, newHash string) error {
	const update = `UPDATE accounts SET password_hash = ? WHERE name = ? AND password_hash = ?`

	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		replaced, err := changedAnyRow(tx.ExecContext(ctx, update, newHash, name, oldHash))
		if err != nil {
			return err
		}
		if !replaced {
			return ErrPasswordChanged
		}

		_, err = tx.ExecContext(ctx, `DELETE FROM tokens WHERE name IS NULL AND account = ?`, name)
		return err
	})
}

// SetRights stores what an existing account may do, and leaves its password alone.
func (s *Store) SetRights(ctx context.Context, a Account) error {
	const update = `UPDATE accounts SET admin = ?, edits = ?, views = ? WHERE name = ?`
	args := []any{a.Admin, jsonList[string](a.Edits), jsonList[string](a.Views), a.Name}

	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		found, err := changedAnyRow(tx.ExecContext(ctx, update, args...))
		if err != nil {
			return err
		}
		if !found {
			return ErrNotFound
		}
		return requireAnAdmin(ctx, tx)
	})
}
