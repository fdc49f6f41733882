package store

import (
	"context"
	"database/sql"
	"time"
)

// Traffic is stored twice: by the sample for a short while, and by the minute for the whole retention.
const (
	// SampleSeconds is how long a TrafficSample lasts.
	SampleSeconds = 5
	minuteSeconds = 60

	sampleLifetime = 10 * time.Minute
)

// A TrafficSample is all of an app's traffic in SampleSeconds. A count is nil if it was not measured.
type TrafficSample struct {
	App        string
	Start      time.Time // a multiple of SampleSeconds
	Uses       float64
	Writes     *float64
	Served     *float64 // from memory
	Bytes      *float64
	LowerBound bool
}

// A TrafficPoint is the mean rates over the recorded seconds of a step. A rate is nil if it was not measured.
type TrafficPoint struct {
	Time       time.Time `json:"time"` // the start of the step
	Uses       float64   `json:"uses_per_second"`
	Writes     *float64  `json:"writes_per_second"`
	Served     *float64  `json:"served_per_second"`
	Bytes      *float64  `json:"bytes_per_second"`
	LowerBound bool      `json:"lower_bound"`
}

// AddTraffic stores all the samples or none. A sample that is already stored is skipped.
func (s *Store) AddTraffic(ctx context.Context, samples ...TrafficSample) error {
	// The driver would start a goroutine for every row, to watch a context that can end.
	ctx = context.WithoutCancel(ctx)

	return s.inTransaction(ctx, func(tx *sql.Tx) error {
		for _, sample := range samples {
			if err := addTrafficSample(ctx, tx, sample); err != nil {
				return err
			}
		}
		return nil
	})
}

func addTrafficSample(ctx context.Context, tx *sql.Tx, s TrafficSample) error {
	// In SQL a sum with NULL is NULL, so coalesce keeps whichever side was measured.
	const (
		insert      = `INSERT INTO traffic VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO `
		addSample   = insert + `NOTHING`
		addToMinute = insert + `UPDATE SET
			seconds = seconds + excluded.seconds,
			uses = uses + excluded.uses,
			writes = coalesce(writes + excluded.writes, writes, excluded.writes),
			served = coalesce(served + excluded.served, served, excluded.served),
			bytes = coalesce(bytes + excluded.bytes, bytes, excluded.bytes),
			lower_bound = lower_bound OR excluded.lower_bound`
	)
	row := func(step int64) []any {
		start := s.Start.Unix() / step * step
		return []any{s.App, step, start, SampleSeconds, s.Uses, s.Writes, s.Served, s.Bytes, s.LowerBound}
	}

	isNew, err := changedAnyRow(tx.ExecContext(ctx, addSample, row(SampleSeconds)...))
	if err != nil || !isNew {
		return err
	}
	_, err = tx.ExecContext(ctx, addToMinute, row(minuteSeconds)...)
	return err
}

// Traffic returns an app's points from a time on, oldest first. Steps start at from, and are whole
// minutes or, for the last few minutes, whole samples. A step of which nothing was recorded has no point.
func (s *Store) Traffic(ctx context.Context, app string, from time.Time, step time.Duration) ([]TrafficPoint, error) {
	const statement = `
		SELECT (start - (start - ?3) % ?4) * 1000 AS time,
			round(sum(uses) / sum(seconds), 2), round(sum(writes) / sum(seconds), 2),
			round(sum(served) / sum(seconds), 2), round(sum(bytes) / sum(seconds)), max(lower_bound)
		FROM traffic WHERE app = ?1 AND step = ?2 AND start >= ?3
		GROUP BY time ORDER BY time`

	storedStep := minuteSeconds
	if step < time.Minute {
		storedStep = SampleSeconds
	}
	fields := func(p *TrafficPoint) []any {
		return []any{unixMillis{&p.Time}, &p.Uses, &p.Writes, &p.Served, &p.Bytes, &p.LowerBound}
	}
	return query(ctx, s.readers, fields, statement, app, storedStep, from.Unix(), int64(step/time.Second))
}
