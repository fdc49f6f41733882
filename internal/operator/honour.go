package operator

import (
	"fmt"
	"slices"
	"strings"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

// maxNamed limits the workers or keys that one warning names.
const maxNamed = 5

// WorkerWarnings names the listed workers of app that cannot honour the
// patterns or never rules in list, and says what they do instead.
func WorkerWarnings(cluster registry.Cluster, app string, list []rules.Rule) (warnings []string) {
	hasPattern := slices.ContainsFunc(list, func(r rules.Rule) bool { return r.Match != "" })
	hasNever := slices.ContainsFunc(list, func(r rules.Rule) bool { return r.Never })
	if !hasPattern && !hasNever {
		return nil
	}

	var older, others []string
	for _, w := range servingWorkers(cluster, app) {
		switch {
		case w.Patterns:
		case w.Version != "":
			older = append(older, show.Text(w.Address))
		default:
			others = append(others, show.Text(w.Address))
		}
	}

	var effects []string
	if hasPattern {
		effects = append(effects, "no key turns hot if it starts as a pattern does, unless a later rule or its own takes it")
	}
	if hasNever {
		effects = append(effects, "keys that are never hot stay cold, unless they are pinned")
	}
	effect := strings.Join(effects, "; and ")

	if len(older) > 0 {
		warnings = append(warnings, fmt.Sprintf("%s of an older release cannot honour these rules (%s). There, %s. Upgrade to have the rules apply.",
			show.Count(len(older), "worker"), nameSome(older), effect))
	}
	if len(others) > 0 {
		warnings = append(warnings, fmt.Sprintf("%s of JD's, or without statistics yet, cannot honour these rules (%s). There, %s. Use hotkey's workers to have the rules apply.",
			show.Count(len(others), "worker"), nameSome(others), effect))
	}
	return warnings
}

// nameSome joins the first few names, and counts the rest.
func nameSome(names []string) string {
	if len(names) <= maxNamed {
		return strings.Join(names, ", ")
	}
	return strings.Join(names[:maxNamed], ", ") + " and " + show.Number(len(names)-maxNamed) + " more"
}
