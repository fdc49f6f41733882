package store

import (
	"context"
	"math"
	"time"
)

// hitBatchLifetime is how long the name of a batch of hit counts is kept. By then the batch has left etcd.
const hitBatchLifetime = 10 * time.Minute

// Prune deletes history from before cutoff, and then the oldest history
// until the database fits maxBytes. It works in steps, so that recording goes on.
func (s *Store) Prune(ctx context.Context, cutoff time.Time, maxBytes int64) error {
	if err := s.deleteExpired(ctx, cutoff); err != nil {
		return err
	}
	for {
		finished, err := s.pruneStep(ctx, cutoff, maxBytes)
		if err != nil {
			return err
		}
		if finished {
			return nil
		}
	}
}

// deleteExpired prunes the small tables, which need no steps.
func (s *Store) deleteExpired(ctx context.Context, cutoff time.Time) error {
	// Naming every series lets SQLite use the primary key of minutes.
	const statements = `
		DELETE FROM minutes WHERE series IN (SELECT id FROM series) AND minute < ?1;
		DELETE FROM hit_batches WHERE time < ?2;
		DELETE FROM tokens WHERE expires < ?3;
		DELETE FROM key_actions WHERE time < ?4;
		DELETE FROM cooled_keys WHERE pushed < ?5;
		DELETE FROM traffic WHERE step = ?6 AND start < ?7`

	now := time.Now()
	batchCutoff := now.Add(-hitBatchLifetime)
	cooledCutoff := now.Add(-RestorePeriod)
	sampleCutoff := now.Add(-sampleLifetime)
	_, err := s.writer.ExecContext(ctx, statements,
		unixMinute(cutoff), batchCutoff.UnixMilli(), now.UnixMilli(), cutoff.UnixMilli(), cooledCutoff.UnixMilli(),
		SampleSeconds, sampleCutoff.Unix())
	return err
}

// pruneStep deletes some history or, if none needs to go, shrinks the file a little.
func (s *Store) pruneStep(ctx context.Context, cutoff time.Time, maxBytes int64) (finished bool, err error) {
	const (
		measure = `
			SELECT (page_count - freelist_count) * page_size, page_count * page_size
			FROM pragma_page_count, pragma_freelist_count, pragma_page_size`
		shrink = `PRAGMA incremental_vacuum(2000)`
	)

	var usedBytes, fileBytes int64
	if err := s.writer.QueryRowContext(ctx, measure).Scan(&usedBytes, &fileBytes); err != nil {
		return false, err
	}

	deleted, err := s.deleteSomeBefore(ctx, cutoff)
	if err == nil && !deleted && usedBytes > maxBytes {
		deleted, err = s.deleteSomeOldest(ctx)
	}
	if err != nil {
		return false, err
	}
	if deleted {
		return false, nil
	}

	// Free pages are used again, so the file is shrunk only when it is well over the limit.
	hasFreePages := fileBytes > usedBytes
	wellOverLimit := fileBytes > maxBytes+maxBytes/10
	if hasFreePages && wellOverLimit {
		_, err := s.writer.ExecContext(ctx, shrink)
		return false, err
	}
	return true, nil
}

// deleteSomeBefore deletes one step's worth of what is older than cutoff.
func (s *Store) deleteSomeBefore(ctx context.Context, cutoff time.Time) (deleted bool, err error) {
	deleted, err = s.deleteDetections(ctx, firstIDAt(cutoff))
	if deleted || err != nil {
		return deleted, err
	}
	return s.deleteMinutes(ctx, unixMinute(cutoff))
}

// deleteSomeOldest makes room with one step's worth of detections or minutes, whichever reach
// further back. Key actions go last, so that a flood of detections cannot erase who did what.
func (s *Store) deleteSomeOldest(ctx context.Context) (deleted bool, err error) {
	const (
		findOldest    = `SELECT ifnull(min(id), ?) FROM detections`
		deleteActions = `DELETE FROM key_actions WHERE id IN (SELECT id FROM key_actions ORDER BY id LIMIT 200)`
	)
	var oldestID int64
	if err := s.writer.QueryRowContext(ctx, findOldest, int64(math.MaxInt64)).Scan(&oldestID); err != nil {
		return false, err
	}

	deleted, err = s.deleteMinutes(ctx, unixMinute(timeOfID(oldestID)))
	if deleted || err != nil {
		return deleted, err
	}
	deleted, err = s.deleteDetections(ctx, math.MaxInt64)
	if deleted || err != nil {
		return deleted, err
	}
	return changedAnyRow(s.writer.ExecContext(ctx, deleteActions))
}

func (s *Store) deleteDetections(ctx context.Context, beforeID int64) (deleted bool, err error) {
	const statement = `
		DELETE FROM detections
		WHERE id IN (SELECT id FROM detections WHERE id < ? ORDER BY id LIMIT 2000)`
	return changedAnyRow(s.writer.ExecContext(ctx, statement, beforeID))
}

// deleteMinutes deletes the oldest minutes of busiest keys and of traffic.
// It takes few rows at a time, as each top minute takes its keys with it.
func (s *Store) deleteMinutes(ctx context.Context, beforeMinute int64) (deleted bool, err error) {
	const (
		deleteTop = `
			DELETE FROM top_minutes
			WHERE id IN (SELECT id FROM top_minutes WHERE minute < ? ORDER BY minute LIMIT 100)`
		deleteTraffic = `
			DELETE FROM traffic WHERE (app, step, start) IN (
				SELECT app, step, start FROM traffic WHERE step = ?1 AND start < ?2 * ?1 ORDER BY start LIMIT 100)`
	)
	deletedTop, err := changedAnyRow(s.writer.ExecContext(ctx, deleteTop, beforeMinute))
	if err != nil {
		return false, err
	}
	deletedTraffic, err := changedAnyRow(s.writer.ExecContext(ctx, deleteTraffic, minuteSeconds, beforeMinute))
	return deletedTop || deletedTraffic, err
}
