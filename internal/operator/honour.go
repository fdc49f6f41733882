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
// patterns, never rules or limits in list, and says what happens instead.
func WorkerWarnings(cluster registry.Cluster, app string, list []rules.Rule) []string {
	workers := servingWorkers(cluster, app)
	return append(patternWarnings(workers, list), limitWarnings(workers, list)...)
}

func limitWarnings(workers []registry.WorkerStatus, list []rules.Rule) []string {
	var unable []string
	for _, w := range workers {
		if !w.Limits {
			unable = append(unable, show.Text(w.Address))
		}
	}
	if len(unable) == 0 || !hasLimit(list) {
		return nil
	}

	effect := "The workers that can will hold the limits of all keys."
	if len(unable) == len(workers) {
		effect = "As no worker can, each instance enforces the whole limit by itself."
	}
	return []string{fmt.Sprintf("%s cannot hold rate limits: %s. %s Run this release on every worker to end that.",
		show.Count(len(unable), "worker"), nameSome(unable), effect)}
}

func patternWarnings(workers []registry.WorkerStatus, list []rules.Rule) (warnings []string) {
	if !hasPattern(list) && !hasPlainNever(list) {
		return nil
	}

	var older, others []string
	for _, w := range workers {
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

// UsesStandIns says whether list has a pattern, a never rule or a limit, which older programs know only by its stand-in.
func UsesStandIns(list []rules.Rule) bool {
	return hasPattern(list) || hasNever(list) || hasLimit(list)
}

func hasPattern(list []rules.Rule) bool {
	return slices.ContainsFunc(list, func(r rules.Rule) bool { return r.Match != "" })
}

func hasLimit(list []rules.Rule) bool {
	return slices.ContainsFunc(list, func(r rules.Rule) bool { return r.Limit.IsSet() })
}

// hasPlainNever leaves out the rules that are never hot because they have only a limit.
func hasPlainNever(list []rules.Rule) bool {
	return slices.ContainsFunc(list, func(r rules.Rule) bool { return r.Never && !r.Limit.IsSet() })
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
	if hasPlainNever(list) {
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
