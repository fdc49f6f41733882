package store

import (
	"context"
	"database/sql"
	"errors"
	"math"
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

const serialBits = 20

// idAt returns the least id that a detection at t can have.
func idAt(t time.Time) int64 { return min(max(t.UnixMilli(), 0), 1<<(63-serialBits)-1) << serialBits }

type series struct{ app, rule string }

type seriesMinute struct {
	series
	minute int64
}

type minuteSums struct{ detections, hotUses, uses int64 }

// seriesIDs finds or makes series within a transaction.
type seriesIDs map[series]int64

func (ids seriesIDs) of(ctx context.Context, tx *sql.Tx, s series) (id int64, err error) {
	if id = ids[s]; id == 0 {
		err = tx.QueryRowContext(ctx, `SELECT id FROM series WHERE app = ? AND rule = ?`, s.app, s.rule).Scan(&id)
		if errors.Is(err, sql.ErrNoRows) {
			err = tx.QueryRowContext(ctx, `INSERT INTO series (app, rule) VALUES (?, ?) RETURNING id`, s.app, s.rule).Scan(&id)
		}
		ids[s] = id
	}
	return id, err
}

// AddDetections stores all of them or none.
func (s *Store) AddDetections(ctx context.Context, detections []Detection) error {
	// The driver would start a goroutine for every row, to watch a context that can end.
	ctx = context.WithoutCancel(ctx)
	return s.write(ctx, func(tx *sql.Tx) error {
		insert, err := tx.PrepareContext(ctx, `INSERT OR IGNORE INTO detections VALUES (?, ?, ?, ?, ?)`)
		if err != nil {
			return err
		}
		defer func() { _ = insert.Close() }()
		ids, sums := seriesIDs{}, map[seriesMinute]minuteSums{}
		for _, d := range detections {
			at := seriesMinute{series{d.App, d.Rule}, d.Time.Unix() / 60}
			id, err := ids.of(ctx, tx, at.series)
			// An id is taken only if an earlier run used the same serial number in the same millisecond.
			for stored := false; err == nil && !stored; {
				s.serial = (s.serial + 1) % (1 << serialBits)
				err = changed(insert.ExecContext(ctx, idAt(d.Time)|s.serial, id, d.Key, d.Type, d.Count))
				if stored = err == nil; errors.Is(err, ErrNotFound) {
					err = nil
				}
			}
			if err != nil {
				return err
			}
			sums[at] = minuteSums{detections: sums[at].detections + 1}
		}
		return addMinutes(ctx, tx, ids, sums)
	})
}

// AddHits adds an app's hit counts to the charts, unless a batch of this name has been added.
func (s *Store) AddHits(ctx context.Context, app, batch string, hits map[registry.RuleSecond]registry.Hits) error {
	sums := map[seriesMinute]minuteSums{}
	for second, h := range hits {
		at := seriesMinute{series{app, second.Rule}, second.Second / 60}
		sums[at] = minuteSums{hotUses: sums[at].hotUses + h.Hot, uses: sums[at].uses + h.Total}
	}
	return s.write(ctx, func(tx *sql.Tx) error {
		err := changed(tx.ExecContext(ctx, `INSERT OR IGNORE INTO hit_batches VALUES (?, ?)`, app+"/"+batch, time.Now().UnixMilli()))
		if errors.Is(err, ErrNotFound) {
			return nil
		} else if err != nil {
			return err
		}
		return addMinutes(ctx, tx, seriesIDs{}, sums)
	})
}

func addMinutes(ctx context.Context, tx *sql.Tx, ids seriesIDs, sums map[seriesMinute]minuteSums) error {
	for at, sum := range sums {
		id, err := ids.of(ctx, tx, at.series)
		if err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, `INSERT INTO minutes VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
			detections = detections + excluded.detections, hot_uses = hot_uses + excluded.hot_uses, uses = uses + excluded.uses`,
			id, at.minute, sum.detections, sum.hotUses, sum.uses); err != nil {
			return err
		}
	}
	return nil
}

// Prune deletes history from before cutoff, and then the oldest detections
// until the database fits maxBytes. It works in steps, so that recording goes on.
func (s *Store) Prune(ctx context.Context, cutoff time.Time, maxBytes int64) error {
	now := time.Now()
	if _, err := s.writer.ExecContext(ctx, `
		DELETE FROM minutes WHERE series IN (SELECT id FROM series) AND minute < ?1;
		DELETE FROM hit_batches WHERE time < ?2;
		DELETE FROM tokens WHERE expires < ?3`,
		cutoff.Unix()/60, now.Add(-10*time.Minute).UnixMilli(), now.UnixMilli()); err != nil {
		return err
	}
	for {
		var used, file int64
		if err := s.writer.QueryRowContext(ctx, `SELECT (page_count - freelist_count) * page_size, page_count * page_size
			FROM pragma_page_count, pragma_freelist_count, pragma_page_size`).Scan(&used, &file); err != nil {
			return err
		}
		before := idAt(cutoff)
		if used > maxBytes {
			before = math.MaxInt64
		}
		err := changed(s.writer.ExecContext(ctx, `DELETE FROM detections WHERE id IN (SELECT id FROM detections WHERE id < ? ORDER BY id LIMIT 2000)`, before))
		// Free pages are used again, so the file is shrunk only when it is well over.
		if errors.Is(err, ErrNotFound) && file > max(used, maxBytes+maxBytes/10) {
			_, err = s.writer.ExecContext(ctx, `PRAGMA incremental_vacuum(2000)`)
		}
		if errors.Is(err, ErrNotFound) {
			return nil
		} else if err != nil {
			return err
		}
	}
}
