package store

import (
	"context"
	"database/sql"
	"errors"
	"time"
)

// ChangesKept is how many versions of an app's rules the change log holds.
const ChangesKept = 100

// A RuleChange is one version of an app's rules.
type RuleChange struct {
	ID     int64     `json:"id"`
	Time   time.Time `json:"time"`
	Author string    `json:"author"` // an account, or empty for a change made elsewhere
	Value  string    `json:"value"`  // empty if the rules were deleted
}

// AddRuleChange adds value to the app's change log, unless it is what the log ends with.
func (s *Store) AddRuleChange(ctx context.Context, app, value, author string) error {
	const selectLast = `SELECT value FROM rule_changes WHERE app = ? ORDER BY id DESC LIMIT 1`
	const insertAndTrim = `
		INSERT INTO rule_changes (app, time, author, value) VALUES (?1, ?2, ?3, ?4);

		DELETE FROM rule_changes
		WHERE id IN (SELECT id FROM rule_changes WHERE app = ?1 ORDER BY id DESC LIMIT -1 OFFSET ?5)`

	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		var last string // An empty log is like one that ends with a deletion.
		err := tx.QueryRowContext(ctx, selectLast, app).Scan(&last)
		if err != nil && !errors.Is(err, sql.ErrNoRows) {
			return err
		}
		if last == value {
			return nil
		}

		_, err = tx.ExecContext(ctx, insertAndTrim, app, time.Now().UnixMilli(), author, value, ChangesKept)
		return err
	})
}

// RuleChanges returns the app's change log, newest first.
func (s *Store) RuleChanges(ctx context.Context, app string) ([]RuleChange, error) {
	const statement = `SELECT id, time, author, value FROM rule_changes WHERE app = ? ORDER BY id DESC`
	fields := func(c *RuleChange) []any { return []any{&c.ID, unixMillis{&c.Time}, &c.Author, &c.Value} }
	return query(ctx, s.readers, fields, statement, app)
}

// AppsWithChanges returns the apps that have a change log.
func (s *Store) AppsWithChanges(ctx context.Context) ([]string, error) {
	fields := func(app *string) []any { return []any{app} }
	return query(ctx, s.readers, fields, `SELECT DISTINCT app FROM rule_changes`)
}
