package traffic

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

const (
	// SampleSize is how many places half a second of an app's traffic gets, for each of uses, writes and bytes.
	// Over five seconds, that gives a twentieth of the traffic a standard error of under 3%.
	SampleSize = 4096
	// placeText is the text that one place has room for. A longer key takes several, and so is picked less often.
	placeText = 128
)

func places(key string) float64 { return max(1, float64(len(key))/placeText) }

// chance returns how likely a row is to be picked for a sample with size places for each of the uses, writes and bytes of whole.
func chance(key string, load, whole *Load, size int) float64 {
	return min(1, load.PartOf(whole)*float64(size)/places(key))
}

// A Meter samples a stream of rows. It is safe for concurrent use, and takes no lock for a row that it passes over.
//
// It expects as much traffic as came before the last Take, and picks up to three times its size of that.
// Of a flood, it picks at most as many again for each doubling.
type Meter struct {
	size     int
	random   func() float64
	expected atomic.Pointer[Load]

	mu     sync.Mutex
	rows   []Row
	sum    Load
	filled float64 // places, since expected was last set
}

// NewMeter returns a meter that picks every row until it has seen size of them. random returns numbers from 0 up to 1.
func NewMeter(size int, random func() float64) *Meter {
	m := &Meter{size: size, random: random}
	m.expected.Store(new(Load))
	return m
}

// Add offers a row. The meter copies the key if it keeps it.
func (m *Meter) Add(key, node string, load Load) {
	p := chance(key, &load, m.expected.Load(), m.size)
	if p < 1 && m.random() >= p {
		return
	}
	picked := Row{Key: strings.Clone(key), Node: node, Load: load.picked(p)}

	m.mu.Lock()
	defer m.mu.Unlock()
	m.rows = append(m.rows, picked)
	m.sum = m.sum.Plus(picked.Load)
	m.filled += places(picked.Key)
	if m.filled >= float64(m.size) {
		m.expectAtLeast(m.sum)
	}
}

func (m *Meter) expectAtLeast(seen Load) {
	expected := *m.expected.Load()
	expected.Uses.Sum = max(expected.Uses.Sum, seen.Uses.Sum)
	expected.Writes.Sum = max(expected.Writes.Sum, seen.Writes.Sum)
	expected.Bytes.Sum = max(expected.Bytes.Sum, seen.Bytes.Sum)
	m.expected.Store(&expected)
	m.filled = 0
}

// Take returns the rows that were picked since the last Take.
func (m *Meter) Take() []Row {
	m.mu.Lock()
	defer m.mu.Unlock()
	rows := m.rows
	m.expected.Store(new(m.sum))
	m.rows, m.sum, m.filled = nil, Load{}, 0
	return rows
}

// Merge sums the rows of the same key and node. It overwrites rows.
func Merge(rows []Row) []Row {
	type id struct{ key, node string }
	indexes := make(map[id]int, len(rows))
	merged := rows[:0]
	for _, r := range rows {
		if i, found := indexes[id{r.Key, r.Node}]; found {
			merged[i].Load = merged[i].Plus(r.Load)
			continue
		}
		indexes[id{r.Key, r.Node}] = len(merged)
		merged = append(merged, r)
	}
	return merged
}

// Thin merges rows, and returns a sample of them with up to size places for each of uses, writes and bytes. It overwrites rows.
//
// The rows are sorted by node and key, and neighbours compete for the places (Deville and Tillé's pivotal
// method). So the sum of a node, or of the keys with one prefix, is off by hardly more than one row.
func Thin(rows []Row, size int, random func() float64) []Row {
	rows = Merge(rows)
	slices.SortFunc(rows, func(a, b Row) int { return cmp.Or(cmp.Compare(a.Node, b.Node), cmp.Compare(a.Key, b.Key)) })
	var needed float64
	for i := range rows {
		needed += places(rows[i].Key)
	}
	if needed <= float64(size) {
		return slices.Clone(rows) // lets go of the room that the unmerged rows took
	}

	whole := Sum(rows)
	var kept []Row
	keep := func(r *Row) {
		kept = append(kept, Row{Key: r.Key, Node: r.Node, Load: r.picked(chance(r.Key, &r.Load, &whole, size))})
	}

	// The holder has won the chances of the rows before it. Whenever the chances add up to one, a row is kept.
	var holder *Row
	var held float64
	for i := range rows {
		r := &rows[i]
		p := chance(r.Key, &r.Load, &whole, size)
		switch {
		case p == 1:
			keep(r)
		case held+p < 1:
			held += p
			if random()*held < p {
				holder = r
			}
		default:
			if random()*(2-held-p) < 1-p {
				holder, r = r, holder
			}
			keep(r)
			held += p - 1
		}
	}
	if random() < held {
		keep(holder)
	}
	return kept
}
