package store

import (
	"context"
	"database/sql"
	"time"
)

// RestorePeriod is how far back hot keys are looked for after a restart, and so how long cooled keys are kept.
const RestorePeriod = time.Hour

// A CooledKey is a key that was removed or unpinned before its duration ended.
type CooledKey struct {
	App    string
	Key    string
	Pushed time.Time // of its last push before it cooled
}

// AddCooledKeys stores all of them or none.
func (s *Store) AddCooledKeys(ctx context.Context, keys []CooledKey) error {
	const statement = `
		INSERT INTO cooled_keys VALUES (?, ?, ?)
		ON CONFLICT DO UPDATE SET pushed = max(pushed, excluded.pushed)`

	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		for _, k := range keys {
			if _, err := tx.ExecContext(ctx, statement, k.App, k.Key, k.Pushed.UnixMilli()); err != nil {
				return err
			}
		}
		return nil
	})
}

// WithoutCooled returns the detections whose keys have not cooled since.
func (s *Store) WithoutCooled(ctx context.Context, detections []Detection) ([]Detection, error) {
	const statement = `SELECT count(*) FROM cooled_keys WHERE app = ? AND key = ? AND pushed >= ?`
	count, err := s.readers.PrepareContext(ctx, statement)
	if err != nil {
		return nil, err
	}
	defer func() { _ = count.Close() }()

	var rest []Detection
	for _, d := range detections {
		var cooled bool
		if err := count.QueryRowContext(ctx, d.App, d.Key, d.Time.UnixMilli()).Scan(&cooled); err != nil {
			return nil, err
		}
		if !cooled {
			rest = append(rest, d)
		}
	}
	return rest, nil
}
