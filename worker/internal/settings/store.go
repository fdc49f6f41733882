// Package settings holds what etcd says about each app: its rules, ignored
// keys, token and pins. It does no I/O, and takes no lock.
package settings

import (
	"bytes"
	"errors"
	"slices"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A Policy is what applies to an app's reports and connections. Keys are in their wire form.
type Policy struct {
	Rules   *rules.Set // nil if none is in force
	Ignored map[string]bool
	Exempt  *Exempt
	Tokens  *registry.TokenSet
}

// escapeStart is the first byte of the mark that every escaped key has.
const escapeStart = 0xEF

// RuleOf returns the rule for a key in its wire form, or nil.
func (p *Policy) RuleOf(key []byte) *rules.Rule {
	// A pattern can tell an escaped byte from the byte itself, and must match as it does in the clients.
	if p.Rules.HasPatterns() && bytes.IndexByte(key, escapeStart) >= 0 {
		return p.Rules.Match(proto.UnescapeKey(string(key)))
	}
	return p.Rules.MatchBytes(key)
}

// A Store is the settings of all apps. Its owner must guard it.
type Store struct {
	group  string // the worker's, whose whitelist applies to every app
	scopes map[string]*scope
}

// A scope is what etcd holds under the name of one app or worker group.
type scope struct {
	hasStoredRules bool // good or bad
	rules          *rules.Set
	faults         int
	ignored        []string
	tokens         *registry.TokenSet
	pins           map[string]bool
}

func (s *scope) empty() bool {
	return !s.hasStoredRules && s.ignored == nil && s.tokens == nil && len(s.pins) == 0
}

// NewStore returns an empty Store for a worker of this group.
func NewStore(group string) *Store {
	return &Store{group: group, scopes: map[string]*scope{}}
}

// Sources returns what a worker of this group must follow and pass to Apply.
func Sources(group string) (sources []registry.Source) {
	for _, kind := range []registry.Kind{registry.Rules, registry.Whitelists, registry.Pins, registry.Tokens} {
		if group == registry.DefaultGroup {
			sources = append(sources, kind.All())
		} else {
			sources = append(sources, kind.Of(group))
		}
	}
	return sources
}

// Apply takes in a change. An error describes a broken value that it has
// worked around: the last good rules stay, and a damaged token admits no one.
func (st *Store) Apply(e registry.Entry) (err error) {
	s := st.scopes[e.Scope]
	if s == nil {
		s = &scope{pins: map[string]bool{}}
		st.scopes[e.Scope] = s
	}

	switch e.Kind {
	case registry.Rules:
		err = s.setRules(e)
	case registry.Whitelists:
		s.ignored = registry.Whitelist(e.Value)
	case registry.Tokens:
		err = s.setTokens(e)
	case registry.Pins:
		s.setPin(e)
	}

	if s.empty() {
		delete(st.scopes, e.Scope)
	}
	return err
}

func (s *scope) setRules(e registry.Entry) error {
	list, faults := rules.Load([]byte(e.Value), s.rules.Rules())
	s.hasStoredRules = !e.Deleted
	s.faults = len(faults)
	s.rules = nil
	if len(list) > 0 {
		s.rules = rules.NewSet(list)
	}
	return errors.Join(faults...)
}

func (s *scope) setTokens(e registry.Entry) (err error) {
	if e.Deleted {
		s.tokens = nil
		return nil
	}
	s.tokens, err = registry.ParseTokenSet(e.Value)
	return err
}

func (s *scope) setPin(e registry.Entry) {
	key := proto.EscapeKey(e.Name)
	if e.Pinned() {
		s.pins[key] = true
	} else {
		delete(s.pins, key)
	}
}

// Affects says whether a change can alter the policy of app.
func (st *Store) Affects(e registry.Entry, app string) bool {
	if e.Kind == registry.Whitelists && e.Scope == st.group {
		return true
	}
	return e.Kind != registry.Pins && e.Scope == app
}

// Policy returns what applies to app now. Later changes do not alter the result.
func (st *Store) Policy(app string) Policy {
	s := st.scopes[app]
	if s == nil {
		return Policy{Exempt: newExempt(nil, nil)}
	}

	ignored := s.ignored
	if group := st.scopes[st.group]; group != nil {
		ignored = slices.Concat(ignored, group.ignored)
	}
	p := Policy{Rules: s.rules, Tokens: s.tokens, Ignored: map[string]bool{}, Exempt: newExempt(ignored, s.rules)}
	for _, key := range ignored {
		p.Ignored[proto.EscapeKey(key)] = true
	}
	return p
}

// Admits says whether a connection with this token may join app.
func (st *Store) Admits(app string, token registry.TokenHash) bool {
	s := st.scopes[app]
	return s == nil || s.tokens.Admits(token)
}

// Rules returns the rules in force for app, or nil, and the number of faults in the stored ones.
func (st *Store) Rules(app string) (set *rules.Set, faults int) {
	if s := st.scopes[app]; s != nil {
		return s.rules, s.faults
	}
	return nil, 0
}

// Pins returns the pinned keys of app, in their wire form. The caller must not change or keep the map.
func (st *Store) Pins(app string) map[string]bool {
	if s := st.scopes[app]; s != nil {
		return s.pins
	}
	return nil
}
