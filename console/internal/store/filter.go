package store

import (
	"context"
	"fmt"
	"math"
	"strings"
	"time"
)

// A Filter chooses detections. Apps is required. The other fields choose everything when they are zero.
type Filter struct {
	Apps   func(app string) bool
	Rule   string
	Key    string // a whole key, or the start of one followed by *
	Exact  bool   // Key is a whole key, even if it ends with *
	From   time.Time
	To     time.Time
	Before int64 // an id, for paging
}

// AllApps is the Filter.Apps that chooses every app.
func AllApps(string) bool { return true }

func (f Filter) chooses(s series) bool {
	ruleMatches := f.Rule == "" || f.Rule == s.rule
	return ruleMatches && f.Apps(s.app)
}

// idRange returns the ids that f chooses: from first up to, but not including, end.
func (f Filter) idRange() (first, end int64) {
	end = math.MaxInt64
	if !f.To.IsZero() {
		end = firstIDAt(f.To)
	}
	if f.Before != 0 {
		end = min(end, f.Before)
	}
	return firstIDAt(f.From), end
}

// The ways to read the detections. A query names one, as SQLite cannot know that they are all in order of time.
const (
	byID     = "NOT INDEXED"
	bySeries = "INDEXED BY detections_by_series"
	byKey    = "INDEXED BY detections_by_key"
)

// A selection is a Filter as SQL.
type selection struct {
	fromWhere string // "FROM … WHERE …"
	args      []any
	series    map[int64]series // those chosen, by id
}

func (s *Store) selectionOf(ctx context.Context, f Filter) (selection, error) {
	all, err := s.allSeries(ctx)
	if err != nil {
		return selection{}, err
	}
	chosen := map[int64]series{}
	var chosenIDs jsonList[int64]
	for _, row := range all {
		if f.chooses(row.series) {
			chosen[row.id] = row.series
			chosenIDs = append(chosenIDs, row.id)
		}
	}

	firstID, endID := f.idRange()
	where := "id >= ? AND id < ? AND series IN (SELECT value FROM json_each(?))"
	args := []any{firstID, endID, chosenIDs}
	index := bySeries
	if len(chosen) == len(all) {
		index = byID
	}

	prefix, isPrefix := strings.CutSuffix(f.Key, "*")
	switch {
	case isPrefix && !f.Exact:
		where += " AND key >= ? AND key < ?"
		args = append(args, prefix, prefixEnd(prefix))

		narrow, err := s.isNarrow(ctx, prefix)
		if err != nil {
			return selection{}, err
		}
		if narrow {
			index = byKey
		}
	case f.Key != "":
		where += " AND key = ?"
		args = append(args, f.Key)
		index = byKey
	}

	return selection{
		fromWhere: fmt.Sprintf("FROM detections %s WHERE %s", index, where),
		args:      args,
		series:    chosen,
	}, nil
}

type seriesRow struct {
	id int64
	series
}

func (s *Store) allSeries(ctx context.Context) ([]seriesRow, error) {
	fields := func(r *seriesRow) []any { return []any{&r.id, &r.app, &r.rule} }
	return query(ctx, s.readers, fields, `SELECT id, app, rule FROM series`)
}

// prefixEnd sorts after every key with this prefix, as keys are UTF-8, which never has the byte 0xff.
func prefixEnd(prefix string) string { return prefix + "\xff" }

// isNarrow says whether so few detections have the prefix that it is quick to look them all
// up and sort them. Those of a wide prefix are found sooner by reading from the newest on.
func (s *Store) isNarrow(ctx context.Context, prefix string) (bool, error) {
	const wide = 10_000
	const statement = `SELECT count(*) FROM (SELECT 1 FROM detections WHERE key >= ? AND key < ? LIMIT ?)`

	var matches int
	err := s.readers.QueryRowContext(ctx, statement, prefix, prefixEnd(prefix), wide).Scan(&matches)
	return matches < wide, err
}
