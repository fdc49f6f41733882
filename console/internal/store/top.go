package store

import (
	"context"
	"database/sql"
	"time"
)

// A TopMinute is an app's busiest keys in one minute.
type TopMinute struct {
	App  string    `json:"app"`
	Time time.Time `json:"time"` // the start of the minute
	// UsesPerSecond is the mean of all keys with a rule, and not only of those in Keys.
	UsesPerSecond float64 `json:"uses_per_second"`
	LowerBound    bool    `json:"lower_bound"`
	// Partial says that a worker's keys are missing, or some of the minute's seconds.
	// So the minute that is under way is partial.
	Partial bool     `json:"partial"`
	Keys    []TopKey `json:"keys"`
}

// A TopKey is one key of a TopMinute.
type TopKey struct {
	Key string `json:"key"` // in its wire form
	Rate
}

// A Rate is how busy a key was in one minute.
type Rate struct {
	UsesPerSecond float64 `json:"uses_per_second"`      // the mean
	Peak          float64 `json:"peak_uses_per_second"` // the uses in its busiest second
	LowerBound    bool    `json:"lower_bound"`
	Estimated     bool    `json:"estimated"`
}

// A KeyRate is one minute of one key.
type KeyRate struct {
	Time time.Time `json:"time"` // the start of the minute
	Rate
	Partial bool `json:"partial"`
}

// PutTopMinutes stores all of them or none. Each replaces what was stored for its app and minute.
func (s *Store) PutTopMinutes(ctx context.Context, minutes ...TopMinute) error {
	// The driver would start a goroutine for every row, to watch a context that can end.
	ctx = context.WithoutCancel(ctx)

	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		insertKey, err := tx.PrepareContext(ctx, `INSERT INTO top_keys VALUES (?, ?, ?, ?, ?, ?)`)
		if err != nil {
			return err
		}
		defer func() { _ = insertKey.Close() }()

		for _, m := range minutes {
			id, err := replaceTopMinute(ctx, tx, m)
			if err != nil {
				return err
			}
			for _, k := range m.Keys {
				_, err := insertKey.ExecContext(ctx, id, k.Key, k.UsesPerSecond, k.Peak, k.LowerBound, k.Estimated)
				if err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// replaceTopMinute returns the id of a row for m that has no keys yet.
func replaceTopMinute(ctx context.Context, tx *sql.Tx, m TopMinute) (id int64, err error) {
	const (
		remove = `DELETE FROM top_minutes WHERE app = ? AND minute = ?`
		insert = `INSERT INTO top_minutes (app, minute, mean, lower_bound, partial) VALUES (?, ?, ?, ?, ?) RETURNING id`
	)
	minute := unixMinute(m.Time)
	if _, err := tx.ExecContext(ctx, remove, m.App, minute); err != nil {
		return 0, err
	}
	err = tx.QueryRowContext(ctx, insert, m.App, minute, m.UsesPerSecond, m.LowerBound, m.Partial).Scan(&id)
	return id, err
}

// TopAt returns the app's minute that holds the given time, with its keys busiest first.
// It returns ErrNotFound if that minute was not recorded, which is not the same as having no traffic.
func (s *Store) TopAt(ctx context.Context, app string, minute time.Time) (TopMinute, error) {
	// One statement reads both tables, as the minute may be replaced at any moment.
	const statement = `
		SELECT m.minute * 60000, m.mean, m.lower_bound, m.partial, k.key IS NOT NULL,
			ifnull(k.key, ''), ifnull(k.mean, 0), ifnull(k.peak, 0), ifnull(k.lower_bound, 0), ifnull(k.estimated, 0)
		FROM top_minutes AS m LEFT JOIN top_keys AS k ON k.top_minute = m.id
		WHERE m.app = ? AND m.minute = ?
		ORDER BY k.mean DESC, k.key`

	type row struct {
		minute TopMinute // the same in every row
		hasKey bool
		key    TopKey
	}
	fields := func(r *row) []any {
		return []any{
			unixMillis{&r.minute.Time}, &r.minute.UsesPerSecond, &r.minute.LowerBound, &r.minute.Partial, &r.hasKey,
			&r.key.Key, &r.key.UsesPerSecond, &r.key.Peak, &r.key.LowerBound, &r.key.Estimated,
		}
	}
	rows, err := query(ctx, s.readers, fields, statement, app, unixMinute(minute))
	if err != nil {
		return TopMinute{}, err
	}
	if len(rows) == 0 {
		return TopMinute{}, ErrNotFound
	}

	found := rows[0].minute
	found.App = app
	found.Keys = []TopKey{}
	for _, r := range rows {
		if r.hasKey {
			found.Keys = append(found.Keys, r.key)
		}
	}
	return found, nil
}

// KeyRates returns a key's minutes, oldest first, from the one that holds from to the one that holds to.
// The key is in its wire form. A minute in which it was not among the busiest is left out.
func (s *Store) KeyRates(ctx context.Context, app, key string, from, to time.Time) ([]KeyRate, error) {
	// CROSS JOIN makes SQLite find the app's minutes first, and then the key in each by primary key.
	const statement = `
		SELECT m.minute * 60000, k.mean, k.peak, k.lower_bound, k.estimated, m.partial
		FROM top_minutes AS m CROSS JOIN top_keys AS k ON k.top_minute = m.id
		WHERE m.app = ? AND k.key = ? AND m.minute BETWEEN ? AND ?
		ORDER BY m.minute`

	fields := func(r *KeyRate) []any {
		return []any{unixMillis{&r.Time}, &r.UsesPerSecond, &r.Peak, &r.LowerBound, &r.Estimated, &r.Partial}
	}
	return query(ctx, s.readers, fields, statement, app, key, unixMinute(from), unixMinute(to))
}
