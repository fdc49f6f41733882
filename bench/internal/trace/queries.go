package trace

import (
	"strings"

	"github.com/zeebo/xxh3"
)

// Queries looks at this many different queries, and no more.
const maxQueries = 50_000

// Queries tells how much was lost by dropping the queries from keys.
type Queries struct {
	// Dropped counts the requests that had one.
	Dropped int
	// Path is the one with the most different queries, and Merged is how many. That is a lower bound if Full.
	Path   string
	Merged int
	Full   bool

	seen   map[string]map[uint64]bool // hashes, by path
	stored int
}

func (q *Queries) add(path, query string) {
	q.Dropped++
	if q.stored == maxQueries {
		q.Full = true
		return
	}
	if q.seen == nil {
		q.seen = map[string]map[uint64]bool{}
	}
	queries := q.seen[path]
	if queries == nil {
		queries = map[uint64]bool{}
		q.seen[strings.Clone(path)] = queries
	}

	hash := xxh3.HashString(query)
	if queries[hash] {
		return
	}
	queries[hash] = true
	q.stored++
	if len(queries) > q.Merged || (len(queries) == q.Merged && path < q.Path) {
		q.Path, q.Merged = strings.Clone(path), len(queries)
	}
}
