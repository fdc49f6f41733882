package store

import (
	"context"
	"database/sql"
	"time"
)

// ActionsKept is how many of an app's key actions are kept at most.
const ActionsKept = 1000

// A KeyAction is something that a person did to a key.
type KeyAction struct {
	Time   time.Time `json:"time"`
	App    string    `json:"app"`
	Author string    `json:"author"` // an account, or empty for an action taken elsewhere
	Action string    `json:"action"` // such as "pin"
	Key    string    `json:"key"`
	Until  time.Time `json:"until,omitzero"` // when a pin ends, or zero
}

// AddKeyAction adds to the app's log of actions, and deletes what is beyond ActionsKept.
func (s *Store) AddKeyAction(ctx context.Context, a KeyAction) error {
	const insertAndTrim = `
		INSERT INTO key_actions (app, time, author, action, key, until) VALUES (?1, ?2, ?3, ?4, ?5, ?6);

		DELETE FROM key_actions
		WHERE id IN (SELECT id FROM key_actions WHERE app = ?1 ORDER BY id DESC LIMIT -1 OFFSET ?7)`

	until := sql.NullInt64{Int64: a.Until.UnixMilli(), Valid: !a.Until.IsZero()}
	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, insertAndTrim,
			a.App, a.Time.UnixMilli(), a.Author, a.Action, a.Key, until, ActionsKept)
		return err
	})
}

// KeyActions returns up to limit of the app's actions, newest first. If key is not empty, they are that key's.
func (s *Store) KeyActions(ctx context.Context, app, key string, limit int) ([]KeyAction, error) {
	const statement = `
		SELECT time, app, author, action, key, until FROM key_actions
		WHERE app = ?1 AND (?2 = '' OR key = ?2)
		ORDER BY id DESC LIMIT ?3`

	fields := func(a *KeyAction) []any {
		return []any{unixMillis{&a.Time}, &a.App, &a.Author, &a.Action, &a.Key, unixMillis{&a.Until}}
	}
	return query(ctx, s.readers, fields, statement, app, key, limit)
}
