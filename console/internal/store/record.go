package store

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

// A Detection is one push of a hot key.
type Detection struct {
	ID    int64     `json:"id,string"` // later ones are greater
	Time  time.Time `json:"time"`
	App   string    `json:"app"`
	Rule  string    `json:"rule"`
	Key   string    `json:"key"`
	Type  string    `json:"type"`
	Count int64     `json:"count"`
}

// A detection's id is its time in Unix milliseconds, followed by serialBits bits of a
// serial number. The detection with serial number 1 at millisecond 5 has the id 5<<20 | 1.
const (
	serialBits = 20
	maxMillis  = 1<<(63-serialBits) - 1
)

// firstIDAt returns the least id that a detection at t can have.
func firstIDAt(t time.Time) int64 {
	millis := min(max(t.UnixMilli(), 0), maxMillis)
	return millis << serialBits
}

func timeOfID(id int64) time.Time { return time.UnixMilli(id >> serialBits).UTC() }

func unixMinute(t time.Time) int64 { return t.Unix() / 60 }

// A series is one rule of one app. Rows refer to it by a number, to stay small.
type series struct {
	app  string
	rule string
}

// A seriesMinute names a row of the table that the charts are drawn from.
type seriesMinute struct {
	series
	minute int64
}

type minuteSums struct {
	detections int64
	hotUses    int64
	uses       int64
}

// seriesIDs remembers the ids of series for the length of a transaction.
type seriesIDs map[series]int64

func (ids seriesIDs) findOrCreate(ctx context.Context, tx *sql.Tx, s series) (int64, error) {
	if id, found := ids[s]; found {
		return id, nil
	}

	const (
		find   = `SELECT id FROM series WHERE app = ? AND rule = ?`
		create = `INSERT INTO series (app, rule) VALUES (?, ?) RETURNING id`
	)
	var id int64
	err := tx.QueryRowContext(ctx, find, s.app, s.rule).Scan(&id)
	if errors.Is(err, sql.ErrNoRows) {
		err = tx.QueryRowContext(ctx, create, s.app, s.rule).Scan(&id)
	}
	if err != nil {
		return 0, err
	}
	ids[s] = id
	return id, nil
}

// AddDetections stores all of them or none.
func (s *Store) AddDetections(ctx context.Context, detections []Detection) error {
	// The driver would start a goroutine for every row, to watch a context that can end.
	ctx = context.WithoutCancel(ctx)

	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		insert, err := tx.PrepareContext(ctx, `INSERT OR IGNORE INTO detections VALUES (?, ?, ?, ?, ?)`)
		if err != nil {
			return err
		}
		defer func() { _ = insert.Close() }()

		ids := seriesIDs{}
		sums := map[seriesMinute]minuteSums{}
		for _, d := range detections {
			at := seriesMinute{series: series{app: d.App, rule: d.Rule}, minute: unixMinute(d.Time)}
			seriesID, err := ids.findOrCreate(ctx, tx, at.series)
			if err != nil {
				return err
			}
			if err := s.insertDetection(ctx, insert, seriesID, d); err != nil {
				return err
			}

			sum := sums[at]
			sum.detections++
			sums[at] = sum
		}
		return addMinutes(ctx, tx, ids, sums)
	})
}

// insertDetection tries serial numbers until it finds a free id. An id is taken
// only if an earlier run used the same serial number in the same millisecond.
func (s *Store) insertDetection(ctx context.Context, insert *sql.Stmt, seriesID int64, d Detection) error {
	for {
		s.serial = (s.serial + 1) % (1 << serialBits)
		id := firstIDAt(d.Time) | s.serial

		inserted, err := changedAnyRow(insert.ExecContext(ctx, id, seriesID, d.Key, d.Type, d.Count))
		if err != nil {
			return err
		}
		if inserted {
			return nil
		}
	}
}

// AddHits adds an app's hit counts to the charts, unless a batch of this name has been added.
func (s *Store) AddHits(ctx context.Context, app, batch string, hits map[registry.RuleSecond]registry.Hits) error {
	sums := map[seriesMinute]minuteSums{}
	for second, counts := range hits {
		at := seriesMinute{series: series{app: app, rule: second.Rule}, minute: second.Second / 60}
		sum := sums[at]
		sum.hotUses += counts.Hot
		sum.uses += counts.Total
		sums[at] = sum
	}

	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		const noteBatch = `INSERT OR IGNORE INTO hit_batches VALUES (?, ?)`
		isNew, err := changedAnyRow(tx.ExecContext(ctx, noteBatch, app+"/"+batch, time.Now().UnixMilli()))
		if err != nil {
			return err
		}
		if !isNew {
			return nil
		}
		return addMinutes(ctx, tx, seriesIDs{}, sums)
	})
}

func addMinutes(ctx context.Context, tx *sql.Tx, ids seriesIDs, sums map[seriesMinute]minuteSums) error {
	const statement = `
		INSERT INTO minutes VALUES (?, ?, ?, ?, ?)
		ON CONFLICT DO UPDATE SET
			detections = detections + excluded.detections,
			hot_uses = hot_uses + excluded.hot_uses,
			uses = uses + excluded.uses`

	for at, sum := range sums {
		id, err := ids.findOrCreate(ctx, tx, at.series)
		if err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, statement, id, at.minute, sum.detections, sum.hotUses, sum.uses); err != nil {
			return err
		}
	}
	return nil
}
