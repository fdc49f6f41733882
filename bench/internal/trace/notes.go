package trace

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hotkey/hotkey/internal/show"
)

// Notes says in sentences how the trace was read, and what of it was left out.
func (t *Trace) Notes() (notes []string) {
	described := map[string]bool{}
	for _, l := range t.Layouts {
		how := l.describe()
		if !described[how] {
			name := show.Text(cmp.Or(l.File, "the trace"))
			notes = append(notes, fmt.Sprintf("Read %s as %s. An example key is %s", name, how, show.Text(l.ExampleKey)))
		}
		described[how] = true
	}

	if t.Skipped > 0 {
		notes = append(notes, fmt.Sprintf("Skipped %s of %s lines, which could not be read.",
			show.Number(t.Skipped), show.Number(t.Lines)))
	}
	if t.Queries.Dropped > 0 {
		notes = append(notes, t.Queries.describe())
	}
	if len(t.Keyless) > 0 {
		notes = append(notes, describeKeyless(t.Keyless))
	}
	return notes
}

func (l Layout) describe() string {
	how := "format " + string(l.Format)
	if l.KeyField == "" {
		return how
	}

	how += ", with the key in " + describeField(l.KeyField)
	if l.TimeField != "" {
		how += ", the time in " + describeField(l.TimeField)
	}
	if l.inSeconds {
		how += " (taken for seconds; see --time-unit)"
	}
	if l.MethodField == "" {
		return how + ", and no method, so every use counts as a read"
	}
	return how + " and the method in " + describeField(l.MethodField)
}

func (q *Queries) describe() string {
	text := fmt.Sprintf("Dropped the query from %s requests", show.Number(q.Dropped))
	if q.Merged > 1 {
		merged := show.Number(q.Merged)
		if q.Full {
			merged = "at least " + merged
		}
		text += fmt.Sprintf(", which merged %s different ones into the key %s", merged, show.Text(q.Path))
	}
	return text + "; --keep-query keeps them apart."
}

func describeKeyless(counts map[string]int) string {
	names := slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	})
	for i, name := range names {
		names[i] = fmt.Sprintf("%s (%s)", show.Text(name), show.Number(counts[name]))
	}
	return "Skipped the commands that have no key, or none that is known: " + strings.Join(names, ", ") + "."
}
