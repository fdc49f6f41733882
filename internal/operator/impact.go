package operator

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

// countTimeout is how long a change waits to learn what it affects. After that it goes on without the counts.
const countTimeout = 3 * time.Second

// An Impact is what a change will do to an app that is running. The zero value is nothing worth saying.
type Impact struct {
	Notes []string
	// Harmful means that clients or keys are affected, or that this cannot be ruled out.
	Harmful bool
}

// A TokenChange is what "hotkey token set" is about to do.
type TokenChange struct {
	App, Token         string
	Generated, KeepOld bool
}

// Impact says which clients the change would disconnect.
func (t TokenChange) Impact(ctx context.Context, r *registry.Registry) Impact {
	ctx, cancel := context.WithTimeout(ctx, countTimeout)
	defer cancel()

	old, _ := r.Tokens(ctx, t.App) // If they cannot be read, take the worst case: that there are none.
	if old != nil && !t.revokesAny(old) {
		return Impact{}
	}

	c := takeCensus(ctx, r, t.App)
	if !c.mayHaveClients() {
		return Impact{Notes: []string{c.describeClients()}}
	}

	effect := "This disconnects each that was not given this token. Which those are is not known here."
	if t.Generated {
		effect = "This disconnects them all, until they are given the new token."
	}
	advice := "To avoid that, give the clients a token first, and then set it with --token-file. " +
		"Java clients cannot send one."
	if old != nil {
		advice = "With --keep-old, the old token goes on working while they change over."
	}
	return Impact{Notes: []string{c.describeClients(), "warning: " + effect, advice}, Harmful: true}
}

func (t TokenChange) revokesAny(old *registry.TokenSet) bool {
	isOther := func(hash registry.TokenHash) bool { return hash != registry.HashToken(t.Token) }
	return !t.KeepOld && slices.ContainsFunc(old.Hashes, isOther)
}

// RulesImpact says what follows if value takes the place of the stored rules.
// It calls readToken for the app's token only if it has to ask the workers for their hot keys.
func RulesImpact(
	ctx context.Context, r *registry.Registry, readToken func() (string, error), stored registry.Entry, value string,
) Impact {
	before, faults := rules.Load([]byte(stored.Value), nil)
	after, _ := rules.Load([]byte(value), nil) // The caller has checked them.
	change := ruleChange{before: rules.NewSet(before), after: rules.NewSet(after), unknownBefore: len(faults) > 0}
	if !change.mayCool() && !UsesStandIns(after) {
		return Impact{}
	}

	ctx, cancel := context.WithTimeout(ctx, countTimeout)
	defer cancel()
	c := takeCensus(ctx, r, stored.Scope) // first, as asking for the hot keys counts as a client

	lost := countLostKeys(ctx, r, readToken, c, change)
	switchesOff := len(after) == 0 && change.mayCool()
	impact := lost.impact(c, switchesOff)
	impact.Notes = append(impact.Notes, describeExcludedPins(c.app, lost.neverPins)...)
	for _, warning := range WorkerWarnings(c.cluster, c.app, after) {
		impact.Notes = append(impact.Notes, "warning: "+warning)
		impact.Harmful = true
	}
	return impact
}

// keepsAll says whether every rule of before that heats keys has one in after for the same keys.
func keepsAll(before, after []rules.Rule) bool {
	for _, old := range before {
		covers := func(r rules.Rule) bool {
			return r.Key == old.Key && r.Match == old.Match && (r.Prefix || !old.Prefix)
		}
		if !old.Never && !slices.ContainsFunc(after, covers) {
			return false
		}
	}
	return true
}

type ruleChange struct {
	before, after *rules.Set
	// While the stored rules are broken, those in force are earlier ones, which could be any.
	unknownBefore bool
}

// mayCool is false if the change surely cools no key.
func (c ruleChange) mayCool() bool {
	before, after := c.before.Rules(), c.after.Rules()
	// A never rule can take keys from a rule that stays, unless only numbers and notes have changed.
	sameKeys := func(a, b rules.Rule) bool {
		return a.Key == b.Key && a.Prefix == b.Prefix && a.Match == b.Match && a.Never == b.Never
	}
	mayExclude := hasNever(after) && len(before) > 0 && !slices.EqualFunc(before, after, sameKeys)
	return c.unknownBefore || mayExclude || !keepsAll(before, after)
}

// cools says whether key could be hot before the change, and cannot be after it.
func (c ruleChange) cools(key string) bool {
	couldBeHot := c.unknownBefore || c.before.Match(key).Heats()
	return couldBeHot && !c.after.Match(key).Heats()
}

// excludes says whether key has a never rule after the change.
func (c ruleChange) excludes(key string) bool {
	rule := c.after.Match(key)
	return rule != nil && rule.Never
}

// lostKeys counts the keys that a change leaves without a rule that heats them.
type lostKeys struct {
	hot, pinned int
	toNever     int      // how many of those get a never rule
	toLimit     int      // and how many a rule with only a limit
	neverPins   []string // the pinned keys that have a never rule, whether or not it is new
	doubt       string   // why there may be more, if there may
}

func countLostKeys(
	ctx context.Context, r *registry.Registry, readToken func() (string, error), c census, change ruleChange,
) (lost lostKeys) {
	count := func(key string, counter *int) {
		if !change.cools(key) {
			return
		}
		*counter++
		switch {
		case !change.excludes(key):
		case change.after.Match(key).Limit.IsSet():
			lost.toLimit++
		default:
			lost.toNever++
		}
	}

	pins, err := r.Read(ctx, registry.Pins.Of(c.app))
	if err != nil {
		return lostKeys{doubt: err.Error()}
	}
	for _, pin := range pins {
		if !pin.Pinned() {
			continue
		}
		count(pin.Name, &lost.pinned)
		if change.excludes(pin.Name) {
			lost.neverPins = append(lost.neverPins, pin.Name)
		}
	}
	if !change.mayCool() {
		return lost
	}

	keys, err := listWithoutRefusal(ctx, r, readToken, c)
	for _, k := range keys {
		if k.State == Hot {
			count(k.Key, &lost.hot)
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
func listWithoutRefusal(
	ctx context.Context, r *registry.Registry, readToken func() (string, error), c census,
) ([]KeyState, error) {
	token, err := readToken()
	if err != nil {
		return nil, err
	}
	tokens, err := r.Tokens(ctx, c.app)
	if err != nil {
		return nil, err
	}
	if !tokens.Admits(registry.HashToken(token)) {
		return nil, errNeedsToken
	}

	keys, err := ListKeys(ctx, r, link.Options{App: c.app, Token: token})
	if errors.Is(err, registry.ErrNoWorker) {
		return keys, nil
	}
	return keys, err
}

var errNeedsToken = errors.New("the workers name hot keys only for the app's token; give it with --token-file")

func (l lostKeys) mayBeAny() bool { return l.hot > 0 || l.pinned > 0 || l.doubt != "" }

func (l lostKeys) impact(c census, switchesOff bool) Impact {
	harmful := l.mayBeAny() || (switchesOff && c.mayHaveClients())
	if !harmful && !switchesOff {
		return Impact{}
	}

	notes := []string{c.describeClients()}
	if harmful && switchesOff {
		notes = append(notes, "warning: This leaves the app without rules, which switches its caching off.")
	}
	if l.mayBeAny() {
		notes = append(notes, l.describe(c)...)
	}
	return Impact{Notes: notes, Harmful: harmful}
}

func (l lostKeys) describe(c census) []string {
	counts := show.Count(l.hot, "hot key") + " and " + show.Count(l.pinned, "pinned key")
	if l.doubt != "" {
		counts = "at least " + counts
	}
	action := "takes the rule from "
	if l.toNever+l.toLimit > 0 {
		action = "cools "
	}
	notes := []string{"warning: This " + action + counts + ", which will no longer be cached."}
	if l.toNever > 0 {
		notes = append(notes, `A rule with "threshold: never" takes `+show.Number(l.toNever)+" of them.")
	}
	if l.toLimit > 0 {
		notes = append(notes, "A rule with only a limit takes "+show.Number(l.toLimit)+" of them. Give it a threshold to keep them cached.")
	}
	if l.doubt == "" {
		return notes
	}

	notes = append(notes, "The count is incomplete: "+l.doubt+".")
	if c.hotKeys > 0 {
		notes = append(notes, "Under all its rules, the app had "+show.Count(c.hotKeys, "hot key")+" up to 10 s ago.")
	}
	return notes
}
