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
	// While the stored rules are broken, those in force are earlier ones, which could be any.
	unknownBefore := len(faults) > 0
	if !unknownBefore && keepsAll(before, after) {
		return Impact{}
	}

	ctx, cancel := context.WithTimeout(ctx, countTimeout)
	defer cancel()
	c := takeCensus(ctx, r, stored.Scope) // first, as asking for the hot keys counts as a client

	beforeSet, afterSet := rules.NewSet(before), rules.NewSet(after)
	lost := countLostKeys(ctx, r, readToken, c, func(key string) bool {
		hadRule := unknownBefore || beforeSet.Match(key) != nil
		return hadRule && afterSet.Match(key) == nil
	})

	switchesOff := len(after) == 0
	harmful := lost.mayBeAny() || (switchesOff && c.mayHaveClients())
	if !harmful && !switchesOff {
		return Impact{}
	}

	notes := []string{c.describeClients()}
	if harmful && switchesOff {
		notes = append(notes, "warning: This leaves the app without rules, which switches its caching off.")
	}
	if lost.mayBeAny() {
		notes = append(notes, lost.describe(c)...)
	}
	return Impact{Notes: notes, Harmful: harmful}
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
	ctx context.Context, r *registry.Registry, readToken func() (string, error), c census, losesRule func(key string) bool,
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

	keys, err := listWithoutRefusal(ctx, r, readToken, c)
	for _, k := range keys {
		if k.State == Hot && losesRule(k.Key) {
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

func (l lostKeys) describe(c census) []string {
	counts := show.Count(l.hot, "hot key") + " and " + show.Count(l.pinned, "pinned key")
	if l.doubt == "" {
		return []string{"warning: This takes the rule from " + counts + ", which will no longer be cached."}
	}

	notes := []string{
		"warning: This takes the rule from at least " + counts + ", which will no longer be cached.",
		"The count is incomplete: " + l.doubt + ".",
	}
	if c.hotKeys > 0 {
		notes = append(notes, "Under all its rules, the app had "+show.Count(c.hotKeys, "hot key")+" up to 10 s ago.")
	}
	return notes
}
