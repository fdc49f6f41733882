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

// NoteRules logs value as the app's rules, unless it is what the log ends with.
func (s *Store) NoteRules(ctx context.Context, app, value, author string) error {
	return s.write(ctx, func(tx *sql.Tx) error {
		var last string
		err := tx.QueryRowContext(ctx, `SELECT value FROM rule_changes WHERE app = ? ORDER BY id DESC LIMIT 1`, app).Scan(&last)
		if errors.Is(err, sql.ErrNoRows) {
			err = nil
		}
		if err != nil || last == value {
			return err
		}
		_, err = tx.ExecContext(ctx, `
			INSERT INTO rule_changes (app, time, author, value) VALUES (?1, ?2, ?3, ?4);
			DELETE FROM rule_changes WHERE id IN (SELECT id FROM rule_changes WHERE app = ?1 ORDER BY id DESC LIMIT -1 OFFSET ?5)`,
			app, time.Now().UnixMilli(), author, value, ChangesKept)
		return err
	})
}

// RuleChanges returns the app's change log, newest first.
func (s *Store) RuleChanges(ctx context.Context, app string) ([]RuleChange, error) {
	return query(ctx, s.readers, func(c *RuleChange) []any { return []any{&c.ID, unixMillis{&c.Time}, &c.Author, &c.Value} },
		`SELECT id, time, author, value FROM rule_changes WHERE app = ? ORDER BY id DESC`, app)
}

// AppsWithChanges returns the apps that have a change log.
func (s *Store) AppsWithChanges(ctx context.Context) ([]string, error) {
	return query(ctx, s.readers, func(app *string) []any { return []any{app} }, `SELECT DISTINCT app FROM rule_changes`)
}
