package main

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/cobra"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/registry"
)

const (
	// appCheckTimeout is how long a command waits to learn whether its app is known.
	appCheckTimeout = 2 * time.Second

	createsAppAnnotation = "creates-app"
)

// markCreatesApp notes that cmd may well be the first to name an app.
func markCreatesApp(cmd *cobra.Command) {
	cmd.Annotations = map[string]string{createsAppAnnotation: "true"}
}

// warnOfUnknownApp never fails. If etcd does not answer, the command itself will say so.
func warnOfUnknownApp(cmd *cobra.Command, r *registry.Registry, app string) {
	_, creates := cmd.Annotations[createsAppAnnotation]
	found := lookUpApp(cmd.Context(), r, app)
	switch {
	case !found.lacksRules, creates && found.inUse:
	case found.similar != "":
		printNote(cmd, "warning: app %q has no rules; did you mean %q?", app, found.similar)
	case !creates && !found.inUse && !found.hasToken:
		printNote(cmd, `warning: app %q is unknown, as it has no rules; "hotkey status" lists the apps`, app)
	}
}

// logSimilarApp is warnOfUnknownApp for a server, which may start before its app has rules.
func logSimilarApp(ctx context.Context, etcd clientv3.Config, app string, log *slog.Logger) {
	if etcd.Username != "" {
		return // A server logs in only once, and a client's role could not list the apps anyway.
	}
	r, err := registry.Open(etcd)
	if err != nil {
		return // The server has the same settings, and reports their faults.
	}
	defer r.Close()

	if found := lookUpApp(ctx, r, app); found.similar != "" {
		log.Warn("the app has no rules, and another has a similar name", "app", app, "did_you_mean", found.similar)
	}
}

// An appLookup is what etcd knows of a name. The zero value gives no cause for a warning.
//
// Only rules make a name trusted. A whitelist, a token or a connection is what an earlier slip leaves behind.
type appLookup struct {
	lacksRules bool
	inUse      bool // it has clients, or workers of its own
	hasToken   bool
	similar    string
}

func lookUpApp(ctx context.Context, r *registry.Registry, app string) appLookup {
	if app == registry.DefaultGroup {
		return appLookup{}
	}
	ctx, cancel := context.WithTimeout(ctx, appCheckTimeout)
	defer cancel()

	stored, err := r.Get(ctx, registry.Rules, app)
	if err != nil || !stored.Deleted {
		return appLookup{}
	}

	found := appLookup{lacksRules: true}
	entries, err := r.Read(ctx, append(registry.ClusterSources(), registry.Tokens.All())...)
	if err != nil {
		return found // A client's role may read no other app.
	}

	withRules := map[string]bool{registry.DefaultGroup: true}
	inUse := map[string]bool{}
	for _, e := range entries {
		switch e.Kind {
		case registry.Rules:
			withRules[e.Scope] = true
		case registry.Workers:
			inUse[e.Scope] = true
		case registry.Tokens:
			found.hasToken = found.hasToken || e.Scope == app
		}
	}
	for _, a := range registry.Describe(entries).Apps {
		if a.Clients > 0 {
			inUse[a.Name] = true
		}
	}

	found.inUse = inUse[app]
	found.similar = mostSimilar(app, slices.Sorted(maps.Keys(withRules)))
	if found.similar == "" && !found.inUse {
		found.similar = mostSimilar(app, slices.Sorted(maps.Keys(inUse)))
	}
	return found
}

// mostSimilar returns the name that typed is most likely a slip for, or "".
func mostSimilar(typed string, names []string) (best string) {
	typed = foldName(typed)
	// In a short name, two edits make another word.
	least := 1 + min(len([]rune(typed))/3, 2)
	for _, name := range names {
		if edits := countEdits(typed, foldName(name)); edits < least {
			best = name
			least = edits
		}
	}
	return best
}

func foldName(name string) string { return strings.ToLower(strings.TrimSpace(name)) }

// countEdits is the Levenshtein distance, except that two letters that have changed places count as one edit.
func countEdits(a, b string) int {
	edits := levenshtein.ComputeDistance(a, b)
	lettersOfA := slices.Sorted(slices.Values([]rune(a)))
	lettersOfB := slices.Sorted(slices.Values([]rune(b)))
	if edits == 2 && slices.Equal(lettersOfA, lettersOfB) {
		return 1
	}
	return edits
}
