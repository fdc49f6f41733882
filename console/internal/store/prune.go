package store

import (
	"context"
	"math"
	"time"
)

// hitBatchLifetime is how long the name of a batch of hit counts is kept. By then the batch has left etcd.
const hitBatchLifetime = 10 * time.Minute

// Prune deletes history from before cutoff, and then the oldest detections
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
		DELETE FROM tokens WHERE expires < ?3`

	now := time.Now()
	batchCutoff := now.Add(-hitBatchLifetime)
	_, err := s.writer.ExecContext(ctx, statements, unixMinute(cutoff), batchCutoff.UnixMilli(), now.UnixMilli())
	return err
}

// pruneStep deletes some detections or, if none need to go, shrinks the file a little.
func (s *Store) pruneStep(ctx context.Context, cutoff time.Time, maxBytes int64) (finished bool, err error) {
	const (
		measure = `
			SELECT (page_count - freelist_count) * page_size, page_count * page_size
			FROM pragma_page_count, pragma_freelist_count, pragma_page_size`
		deleteOldest = `
			DELETE FROM detections
			WHERE id IN (SELECT id FROM detections WHERE id < ? ORDER BY id LIMIT 2000)`
		shrink = `PRAGMA incremental_vacuum(2000)`
	)

	var usedBytes, fileBytes int64
	if err := s.writer.QueryRowContext(ctx, measure).Scan(&usedBytes, &fileBytes); err != nil {
		return false, err
	}

	beforeID := firstIDAt(cutoff)
	if usedBytes > maxBytes {
		beforeID = math.MaxInt64
	}
	deleted, err := changedAnyRow(s.writer.ExecContext(ctx, deleteOldest, beforeID))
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
