package rank

import (
	"cmp"
	"math"
	"slices"
)

// tickBudget is how many samples all tables of a worker take in a tick. That is
// 100,000 a second, and about a hundredth of a core. Below it, rates are exact.
const tickBudget = 50_000

// minBudget is what an app gets however many there are.
const minBudget = 100

// Step returns how few uses are to be sampled for Add: one in this many. At 1, all are.
func (t *Table) Step() int64 { return t.step.Load() }

// spend counts samples. A flood is thinned out at once, and not only from the next tick on.
func (t *Table) spend(samples int) {
	budgetsSpentBefore := t.samples / t.budget
	t.samples += samples
	budgetsSpent := t.samples / t.budget
	// Each further budget that is spent within one tick halves the sample.
	if budgetsSpent > budgetsSpentBefore {
		t.setStep(2 * float64(t.Step()))
	}
}

func (t *Table) setStep(step float64) {
	t.step.Store(int64(min(max(1, math.Ceil(step)), math.MaxInt32)))
}

// ShareBudget sets each table's step for the next tick. An app that needs less than
// an equal share of the budget gets all that it needs, and the others divide the rest.
func ShareBudget(tables []*Table) {
	type demand struct {
		table   *Table
		samples float64 // that it would take without sampling, or somewhat more
	}
	demands := make([]demand, len(tables))
	for i, t := range tables {
		t.mu.Lock()
		demands[i] = demand{table: t, samples: float64(t.samples) * float64(t.Step())}
		t.samples = 0
		t.mu.Unlock()
	}
	slices.SortFunc(demands, func(a, b demand) int { return cmp.Compare(a.samples, b.samples) })

	left := float64(tickBudget)
	for i, d := range demands {
		share := max(minBudget, left/float64(len(demands)-i))
		left -= min(share, d.samples)

		d.table.mu.Lock()
		d.table.setStep(d.samples / share)
		// It may take twice its share before it counts as a flood. A quiet app has room to get busy.
		d.table.budget = int(2 * max(share, tickBudget/10))
		d.table.mu.Unlock()
	}
}
