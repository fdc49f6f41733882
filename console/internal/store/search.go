package store

import (
	"context"
	"time"
)

// Search returns up to limit detections, newest first.
func (s *Store) Search(ctx context.Context, f Filter, limit int) ([]Detection, error) {
	sel, err := s.selectionOf(ctx, f)
	if err != nil {
		return nil, err
	}

	type row struct {
		Detection
		seriesID int64
	}
	fields := func(r *row) []any { return []any{&r.ID, &r.seriesID, &r.Key, &r.Type, &r.Count} }
	statement := `SELECT id, series, key, type, count ` + sel.fromWhere + ` ORDER BY id DESC LIMIT ?`
	rows, err := query(ctx, s.readers, fields, statement, append(sel.args, limit)...)
	if err != nil {
		return nil, err
	}

	found := make([]Detection, len(rows))
	for i, r := range rows {
		r.Time = timeOfID(r.ID)
		r.App = sel.series[r.seriesID].app
		r.Rule = sel.series[r.seriesID].rule
		found[i] = r.Detection
	}
	return found, nil
}

// A Ranking is the keys that were most often hot.
type Ranking struct {
	Keys []RankedKey `json:"keys"`
	// Since is set if there were too many detections to rank, so that older ones were left out.
	Since time.Time `json:"since,omitzero"`
}

// A RankedKey is a key, and how often it was pushed.
type RankedKey struct {
	App        string    `json:"app"`
	Key        string    `json:"key"`
	Detections int       `json:"detections"`
	Last       time.Time `json:"last"`
}

// Rank returns the top keys among the newest detections, looking at no more than depth of them.
func (s *Store) Rank(ctx context.Context, f Filter, depth, top int) (Ranking, error) {
	sel, err := s.selectionOf(ctx, f)
	if err != nil {
		return Ranking{}, err
	}

	type row struct {
		RankedKey
		seriesID int64
		lastID   int64

		// These are about all the detections that were looked at, and are the same in every row.
		oldestID int64
		total    int
	}
	fields := func(r *row) []any {
		return []any{&r.seriesID, &r.Key, &r.Detections, &r.lastID, &r.oldestID, &r.total}
	}
	statement := `
		WITH ranked AS MATERIALIZED (
			SELECT series, key, count(*) AS n, max(id) AS last, min(id) AS oldest
			FROM (SELECT id, series, key ` + sel.fromWhere + ` ORDER BY id DESC LIMIT ?)
			GROUP BY key, series)
		SELECT series, key, n, last, (SELECT min(oldest) FROM ranked), (SELECT sum(n) FROM ranked)
		FROM ranked ORDER BY n DESC, last DESC LIMIT ?`
	rows, err := query(ctx, s.readers, fields, statement, append(sel.args, depth, top)...)
	if err != nil {
		return Ranking{}, err
	}

	ranking := Ranking{Keys: make([]RankedKey, len(rows))}
	for i, r := range rows {
		r.App = sel.series[r.seriesID].app
		r.Last = timeOfID(r.lastID)
		ranking.Keys[i] = r.RankedKey
	}
	if len(rows) > 0 && rows[0].total == depth {
		ranking.Since = timeOfID(rows[0].oldestID)
	}
	return ranking, nil
}

// A Point is one rule's activity over one step of a chart.
type Point struct {
	Rule       string    `json:"rule"`
	Time       time.Time `json:"time"`
	Detections int64     `json:"detections"`
	HotUses    int64     `json:"hot_uses"`
	Uses       int64     `json:"uses"`
}

// Activity returns an app's points from a time on, by rule and time. Steps, which are whole minutes, start at from.
func (s *Store) Activity(ctx context.Context, app string, from time.Time, step time.Duration) ([]Point, error) {
	// CROSS JOIN makes SQLite find the app's series first, and then their minutes by primary key.
	const statement = `
		SELECT rule, (minute - (minute - ?2) % ?3) * 60000 AS step, sum(detections), sum(hot_uses), sum(uses)
		FROM series CROSS JOIN minutes ON minutes.series = series.id
		WHERE app = ?1 AND minute >= ?2
		GROUP BY rule, step ORDER BY rule, step`

	fields := func(p *Point) []any {
		return []any{&p.Rule, unixMillis{&p.Time}, &p.Detections, &p.HotUses, &p.Uses}
	}
	return query(ctx, s.readers, fields, statement, app, unixMinute(from), int64(step/time.Minute))
}
