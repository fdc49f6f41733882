package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/rules"
)

// countTimeout is how long a change waits to learn what it affects. After that it goes on without the counts.
const countTimeout = 3 * time.Second

// A census is what an app's workers have last published about it.
type census struct {
	app     string
	clients int
	hotKeys int
	hasJD   bool   // JD's workers do not name their hot keys
	doubt   string // why there may be more clients, if there may
}

func takeCensus(ctx context.Context, r *registry.Registry, app string) census {
	c := census{app: app}
	entries, err := r.Read(ctx, registry.ClusterSources()...)
	if err != nil {
		c.doubt = "the workers' statistics cannot be read: " + err.Error()
		return c
	}

	cluster := registry.Describe(entries)
	var total registry.App
	if i := slices.IndexFunc(cluster.Apps, func(a registry.App) bool { return a.Name == app }); i >= 0 {
		total = cluster.Apps[i]
	}
	c.clients = total.Clients
	c.hotKeys = total.HotKeys

	for _, w := range servingWorkers(cluster, app) {
		c.hasJD = c.hasJD || w.Version == ""
		if mayOmit(w, total) {
			c.doubt = "worker " + w.Address + " has published no count"
		}
	}
	return c
}

// servingWorkers returns the app's own workers if it has any, and otherwise the shared ones.
func servingWorkers(cluster registry.Cluster, app string) []registry.WorkerStatus {
	byGroup := map[string][]registry.WorkerStatus{}
	for _, w := range cluster.Workers {
		if w.Registered {
			byGroup[w.Group] = append(byGroup[w.Group], w)
		}
	}
	if own := byGroup[app]; len(own) > 0 {
		return own
	}
	return byGroup[registry.DefaultGroup]
}

// mayOmit says whether w may have clients of app that its statistics leave out.
func mayOmit(w registry.WorkerStatus, app registry.App) bool {
	listed := 0
	for _, share := range w.Apps {
		if share.Name == app.Name {
			return false
		}
		listed += share.Clients
	}
	silent := w.Version == "" && len(w.Apps) == 0
	// A worker publishes only some of the apps without rules.
	return silent || (app.Rules == 0 && listed < w.Clients)
}

func (c census) mayHaveClients() bool { return c.clients > 0 || c.doubt != "" }

func (c census) describeClients() string {
	switch {
	case c.doubt == "":
		return fmt.Sprintf("App %s has %s, by its workers' statistics of up to 10 s ago.",
			c.app, countOf(c.clients, "connected client"))
	case c.clients > 0:
		return fmt.Sprintf("App %s has at least %s; %s.", c.app, countOf(c.clients, "connected client"), c.doubt)
	default:
		return fmt.Sprintf("The clients of %s cannot be counted, as %s.", c.app, c.doubt)
	}
}

// A tokenChange is what "hotkey token set" is about to do.
type tokenChange struct {
	app, token         string
	generated, keepOld bool
}

func (t tokenChange) impact(ctx context.Context, r *registry.Registry) impact {
	ctx, cancel := context.WithTimeout(ctx, countTimeout)
	defer cancel()

	old, _ := r.Tokens(ctx, t.app) // If they cannot be read, take the worst case: that there are none.
	if old != nil && !t.revokesAny(old) {
		return impact{}
	}

	c := takeCensus(ctx, r, t.app)
	if !c.mayHaveClients() {
		return impact{notes: []string{c.describeClients()}}
	}

	effect := "This disconnects each that was not given this token. Which those are is not known here."
	if t.generated {
		effect = "This disconnects them all, until they are given the new token."
	}
	advice := "To avoid that, give the clients a token first, and then set it with --token-file. " +
		"Java clients cannot send one."
	if old != nil {
		advice = "With --keep-old, the old token goes on working while they change over."
	}
	return impact{notes: []string{c.describeClients(), "warning: " + effect, advice}, harmful: true}
}

func (t tokenChange) revokesAny(old *registry.TokenSet) bool {
	isOther := func(hash registry.TokenHash) bool { return hash != registry.HashToken(t.token) }
	return !t.keepOld && slices.ContainsFunc(old.Hashes, isOther)
}

// rulesImpact says what follows if value takes the place of the stored rules.
func rulesImpact(
	ctx context.Context, r *registry.Registry, token tokenFlag, stored registry.Entry, value string,
) impact {
	before, faults := rules.Load([]byte(stored.Value), nil)
	after, _ := rules.Load([]byte(value), nil) // The caller has checked them.
	// While the stored rules are broken, those in force are earlier ones, which could be any.
	unknownBefore := len(faults) > 0
	if !unknownBefore && keepsAll(before, after) {
		return impact{}
	}

	ctx, cancel := context.WithTimeout(ctx, countTimeout)
	defer cancel()
	c := takeCensus(ctx, r, stored.Scope) // first, as asking for the hot keys counts as a client

	beforeSet, afterSet := rules.NewSet(before), rules.NewSet(after)
	lost := countLostKeys(ctx, r, token, c, func(key string) bool {
		hadRule := unknownBefore || beforeSet.Match(key) != nil
		return hadRule && afterSet.Match(key) == nil
	})

	switchesOff := len(after) == 0
	harmful := lost.mayBeAny() || (switchesOff && c.mayHaveClients())
	if !harmful && !switchesOff {
		return impact{}
	}

	notes := []string{c.describeClients()}
	if harmful && switchesOff {
		notes = append(notes, "warning: This leaves the app without rules, which switches its caching off.")
	}
	if lost.mayBeAny() {
		notes = append(notes, lost.describe(c)...)
	}
	return impact{notes: notes, harmful: harmful}
}

// keepsAll says whether every rule of before has one in after for the same keys.
func keepsAll(before, after []rules.Rule) bool {
	for _, old := range before {
		covers := func(r rules.Rule) bool { return r.Key == old.Key && (r.Prefix || !old.Prefix) }
		if !slices.ContainsFunc(after, covers) {
			return false
		}
	}
	return true
}

// lostKeys counts the keys that a change leaves without a rule.
type lostKeys struct {
	hot, pinned int
	doubt       string // why there may be more, if there may
}

func countLostKeys(
	ctx context.Context, r *registry.Registry, token tokenFlag, c census, losesRule func(key string) bool,
) (lost lostKeys) {
	pins, err := r.Read(ctx, registry.Pins.Of(c.app))
	if err != nil {
		return lostKeys{doubt: err.Error()}
	}
	for _, pin := range pins {
		if pin.Pinned() && losesRule(pin.Name) {
			lost.pinned++
		}
	}

	keys, err := listWithoutRefusal(ctx, r, token, c)
	for _, k := range keys {
		if k.State == link.Hot && losesRule(k.Key) {
			lost.hot++
		}
	}
	if err != nil {
		lost.doubt = err.Error()
	} else if c.hasJD {
		lost.doubt = "JD's workers do not name their hot keys"
	}
	return lost
}

// listWithoutRefusal lists the app's keys, unless its workers would refuse. A refusal shows in their logs and alerts.
func listWithoutRefusal(ctx context.Context, r *registry.Registry, token tokenFlag, c census) ([]link.KeyState, error) {
	options, err := token.linkOptions(c.app)
	if err != nil {
		return nil, err
	}
	tokens, err := r.Tokens(ctx, c.app)
	if err != nil {
		return nil, err
	}
	if !tokens.Admits(registry.HashToken(options.Token)) {
		return nil, errNeedsToken
	}

	keys, err := link.ListKeys(ctx, r, options)
	if errors.Is(err, registry.ErrNoWorker) {
		return keys, nil
	}
	return keys, err
}

var errNeedsToken = errors.New("the workers name hot keys only for the app's token; give it with --token-file")

func (l lostKeys) mayBeAny() bool { return l.hot > 0 || l.pinned > 0 || l.doubt != "" }

func (l lostKeys) describe(c census) []string {
	counts := countOf(l.hot, "hot key") + " and " + countOf(l.pinned, "pinned key")
	if l.doubt == "" {
		return []string{"warning: This takes the rule from " + counts + ", which will no longer be cached."}
	}

	notes := []string{
		"warning: This takes the rule from at least " + counts + ", which will no longer be cached.",
		"The count is incomplete: " + l.doubt + ".",
	}
	if c.hotKeys > 0 {
		notes = append(notes, "Under all its rules, the app had "+countOf(c.hotKeys, "hot key")+" up to 10 s ago.")
	}
	return notes
}
