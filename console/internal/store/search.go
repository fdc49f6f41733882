package store

import (
	"context"
	"fmt"
	"math"
	"strings"
	"time"
)

// A Filter chooses detections. Its zero fields choose all, except Apps.
type Filter struct {
	Apps     func(app string) bool
	Rule     string
	Key      string // a whole key, or the start of one followed by *
	From, To time.Time
	Before   int64 // an id, for paging
}

// A selection is a Filter as SQL.
type selection struct {
	from   string // "FROM … WHERE …"
	args   []any
	series map[int64]series
}

// selection names the index too. SQLite has no way to know that all of them are in order of time.
func (s *Store) selection(ctx context.Context, f Filter) (selection, error) {
	type row struct {
		id int64
		series
	}
	all, err := query(ctx, s.readers, func(r *row) []any { return []any{&r.id, &r.app, &r.rule} }, `SELECT id, app, rule FROM series`)
	if err != nil {
		return selection{}, err
	}
	sel, ids := selection{series: map[int64]series{}}, jsonList[int64]{}
	for _, r := range all {
		if f.Apps(r.app) && (f.Rule == "" || f.Rule == r.rule) {
			sel.series[r.id], ids = r.series, append(ids, r.id)
		}
	}
	end := int64(math.MaxInt64)
	if !f.To.IsZero() {
		end = idAt(f.To)
	}
	if f.Before != 0 {
		end = min(end, f.Before)
	}
	index, where := "INDEXED BY detections_by_series", "id >= ? AND id < ? AND series IN (SELECT value FROM json_each(?))"
	if sel.args = []any{idAt(f.From), end, ids}; len(ids) == len(all) {
		index = "NOT INDEXED"
	}
	if prefix, isPrefix := strings.CutSuffix(f.Key, "*"); isPrefix {
		// The keys of a narrow prefix are quick to sort, and those of a wide one are quick to come across.
		const narrow = 10_000
		var n int
		where, sel.args = where+" AND key >= ? AND key < ?", append(sel.args, prefix, prefix+"\xff")
		err = s.readers.QueryRowContext(ctx, `SELECT count(*) FROM (SELECT 1 FROM detections WHERE key >= ? AND key < ? LIMIT ?)`, prefix, prefix+"\xff", narrow).Scan(&n)
		if n < narrow {
			index = "INDEXED BY detections_by_key"
		}
	} else if f.Key != "" {
		index, where, sel.args = "INDEXED BY detections_by_key", where+" AND key = ?", append(sel.args, f.Key)
	}
	sel.from = fmt.Sprintf("FROM detections %s WHERE %s", index, where)
	return sel, err
}

// Search returns up to limit detections, newest first.
func (s *Store) Search(ctx context.Context, f Filter, limit int) ([]Detection, error) {
	sel, err := s.selection(ctx, f)
	if err != nil {
		return nil, err
	}
	type row struct {
		Detection
		series int64
	}
	rows, err := query(ctx, s.readers, func(r *row) []any { return []any{&r.ID, &r.series, &r.Key, &r.Type, &r.Count} },
		`SELECT id, series, key, type, count `+sel.from+` ORDER BY id DESC LIMIT ?`, append(sel.args, limit)...)
	found := make([]Detection, len(rows))
	for i, r := range rows {
		r.Time, r.App, r.Rule = timeOf(r.ID), sel.series[r.series].app, sel.series[r.series].rule
		found[i] = r.Detection
	}
	return found, err
}

func timeOf(id int64) time.Time { return time.UnixMilli(id >> serialBits).UTC() }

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
func (s *Store) Rank(ctx context.Context, f Filter, depth, top int) (ranking Ranking, err error) {
	sel, err := s.selection(ctx, f)
	if err != nil {
		return ranking, err
	}
	type row struct {
		RankedKey
		series, last, oldest, total int64
	}
	rows, err := query(ctx, s.readers, func(r *row) []any { return []any{&r.series, &r.Key, &r.Detections, &r.last, &r.oldest, &r.total} }, `
		WITH ranked AS MATERIALIZED (
			SELECT series, key, count(*) AS n, max(id) AS last, min(id) AS oldest
			FROM (SELECT id, series, key `+sel.from+` ORDER BY id DESC LIMIT ?) GROUP BY key, series)
		SELECT series, key, n, last, (SELECT min(oldest) FROM ranked), (SELECT sum(n) FROM ranked)
		FROM ranked ORDER BY n DESC, last DESC LIMIT ?`, append(sel.args, depth, top)...)
	ranking.Keys = make([]RankedKey, len(rows))
	for i, r := range rows {
		r.App, r.Last = sel.series[r.series].app, timeOf(r.last)
		if ranking.Keys[i] = r.RankedKey; r.total == int64(depth) {
			ranking.Since = timeOf(r.oldest)
		}
	}
	return ranking, err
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
	return query(ctx, s.readers, func(p *Point) []any {
		return []any{&p.Rule, unixMillis{&p.Time}, &p.Detections, &p.HotUses, &p.Uses}
	}, `SELECT rule, (minute - (minute - ?2) % ?3) * 60000 AS step, sum(detections), sum(hot_uses), sum(uses)
		FROM series CROSS JOIN minutes ON minutes.series = series.id
		WHERE app = ?1 AND minute >= ?2 GROUP BY rule, step ORDER BY rule, step`, app, from.Unix()/60, int64(step/time.Minute))
}
