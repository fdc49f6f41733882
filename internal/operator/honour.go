package operator

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

// maxNamed limits the workers, prefixes or keys that one warning names.
const maxNamed = 5

// WorkerWarnings names the listed workers of app that cannot honour the
// patterns or never rules in list, and says what they do instead.
func WorkerWarnings(cluster registry.Cluster, app string, list []rules.Rule) (warnings []string) {
	if !UsesStandIns(list) {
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

	warn := func(addresses []string, kind, fix string) {
		if len(addresses) > 0 {
			warnings = append(warnings, fmt.Sprintf("%s %s cannot honour these rules: %s. %s %s",
				show.Count(len(addresses), "worker"), kind, nameSome(addresses), describeFallback(list), fix))
		}
	}
	warn(older, "of an older release", "Upgrade the workers to end that.")
	warn(others, "of JD's, or without statistics,", "Replace JD's workers with hotkey's to end that.")
	return warnings
}

// UsesStandIns says whether list has a pattern or a never rule, which older programs know only by its stand-in.
func UsesStandIns(list []rules.Rule) bool {
	return slices.ContainsFunc(list, func(r rules.Rule) bool { return r.Match != "" || r.Never })
}

func hasNever(list []rules.Rule) bool {
	return slices.ContainsFunc(list, func(r rules.Rule) bool { return r.Never })
}

// describeFallback says what a worker does that sees only the stand-ins.
func describeFallback(list []rules.Rule) string {
	var sentences []string
	switch prefixes := standInPrefixes(list); {
	case slices.Contains(prefixes, `""`):
		sentences = append(sentences, "As a pattern starts with a wildcard, such a worker makes no key hot at all, "+
			"unless it has an exact rule or a later prefix.")
	case len(prefixes) > 0:
		sentences = append(sentences, "Such a worker makes no key hot that starts with "+nameSome(prefixes)+
			", unless it has an exact rule or a later prefix.")
	}
	if hasNever(list) {
		sentences = append(sentences, `Keys with "threshold: never" stay cold there, unless they are pinned.`)
	}
	return strings.Join(sentences, " ")
}

// standInPrefixes returns, in quotes, the prefixes that are stored in place of the patterns.
func standInPrefixes(list []rules.Rule) (prefixes []string) {
	var stored []struct{ Key string }
	_ = json.Unmarshal(rules.Marshal(list), &stored) // It is plain JSON, with an entry for each rule.
	for i, standIn := range stored {
		if list[i].Match != "" {
			prefixes = append(prefixes, strconv.Quote(standIn.Key))
		}
	}
	slices.Sort(prefixes)
	return slices.Compact(prefixes)
}

// nameSome joins the first few names, and counts the rest.
func nameSome(names []string) string {
	if len(names) <= maxNamed {
		return strings.Join(names, ", ")
	}
	return strings.Join(names[:maxNamed], ", ") + " and " + show.Number(len(names)-maxNamed) + " more"
}

// describeExcludedPins warns of pins on keys that are never hot, and gives the command that ends them.
func describeExcludedPins(app string, keys []string) []string {
	if len(keys) == 0 {
		return nil
	}

	named := keys[:min(len(keys), maxNamed)]
	command := []string{"hotkey keys unpin", shellWord(app)}
	if slices.ContainsFunc(named, func(key string) bool { return strings.HasPrefix(key, "-") }) {
		command = append(command, "--")
	}
	for _, key := range named {
		command = append(command, shellWord(key))
	}

	notes := []string{
		"warning: These rules exclude " + show.Count(len(keys), "pinned key") +
			", which Java and older clients cache for as long as the pin lasts.",
		"To end that, run: " + strings.Join(command, " "),
	}
	if more := len(keys) - len(named); more > 0 {
		notes = append(notes, fmt.Sprintf(`Do the same for %s more, which "hotkey keys list" shows as pinned.`, show.Number(more)))
	}
	return notes
}

// shellWord quotes text for a shell, if it needs that.
func shellWord(text string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-:./@"
	if text != "" && strings.Trim(text, plain) == "" {
		return text
	}
	return "'" + strings.ReplaceAll(show.Lines(text), "'", `'\''`) + "'"
}
