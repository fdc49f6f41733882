package worker

import (
	"errors"
	"slices"
	"strings"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// settings is what etcd holds under one app's or group's name.
type settings struct {
	rules   *rules.Set
	faults  int    // in the stored rules
	stats   *stats // set while it has stored rules, good or bad
	ignored []string
	lock    *registry.Lock
	pins    map[string]bool
}

func (w *Worker) sources() []registry.Source {
	sources := []registry.Source{registry.LogSwitch.All(), registry.Consoles.All()}
	for _, kind := range []registry.Kind{registry.Rules, registry.Whitelists, registry.Pins, registry.Tokens} {
		if w.config.Group == registry.DefaultGroup {
			sources = append(sources, kind.All())
		} else {
			sources = append(sources, kind.Of(w.config.Group))
		}
	}
	return sources
}

// apply takes in changes from etcd.
func (w *Worker) apply(changes []registry.Entry) {
	for _, e := range changes {
		switch e.Kind {
		case registry.LogSwitch:
			value := strings.TrimSpace(e.Value)
			w.logHotKeys.Store(value == "1" || strings.EqualFold(value, "true"))
		case registry.Consoles:
			w.feed.note(e)
		default:
			w.apps.apply(e)
		}
		if e.Kind == registry.Tokens {
			w.inspectLoops() // closes the connections that it no longer admits
		}
	}
	select {
	case <-w.loaded:
	default:
		close(w.loaded)
	}
}

func (as *apps) apply(e registry.Entry) {
	log := as.worker.log.With("app", e.Scope)
	if err := registry.CheckApp(e.Scope); err != nil {
		log.Warn("passing over a key in etcd", "error", err)
		return
	}
	as.mu.Lock()
	defer as.mu.Unlock()
	s := as.settings[e.Scope]
	if s == nil {
		s = &settings{pins: map[string]bool{}}
		as.settings[e.Scope] = s
	}
	var err error
	switch e.Kind {
	case registry.Rules:
		if err = s.setRules(e, as.worker.config.Loops); err == nil {
			log.Info("rules in force", "rules", len(s.rules.Rules()))
		}
	case registry.Whitelists:
		s.ignored = registry.Whitelist(e.Value)
	case registry.Tokens:
		if s.lock = nil; !e.Deleted {
			s.lock, err = registry.ParseLock(e.Value)
		}
	case registry.Pins:
		as.setPin(s, e)
	}
	if err != nil {
		log.Error("broken settings in etcd; the last good rules stay in force until they are mended", "key", e.Kind.Key(e.Scope, ""), "error", err)
	}
	if s.stats == nil && s.ignored == nil && s.lock == nil && len(s.pins) == 0 {
		delete(as.settings, e.Scope)
	}
	if e.Kind != registry.Pins {
		as.renewPolicies(e)
	}
}

func (s *settings) setRules(e registry.Entry, loops int) error {
	list, faults := rules.Load([]byte(e.Value), s.rules.Rules())
	if s.rules, s.faults = nil, len(faults); len(list) > 0 {
		s.rules = rules.NewSet(list)
	}
	if e.Deleted {
		s.stats = nil
	} else if s.stats == nil {
		s.stats = newStats(loops)
	}
	return errors.Join(faults...)
}

func (as *apps) setPin(s *settings, e registry.Entry) {
	key := proto.EscapeKey(e.Name)
	if e.Pinned() {
		s.pins[key] = true
		return
	}
	delete(s.pins, key)
	if a := as.byName[e.Scope]; a != nil {
		a.remove(event{action: forget, key: key})
	}
}

func (as *apps) pinned(app, key string) bool {
	as.mu.Lock()
	defer as.mu.Unlock()
	s := as.settings[app]
	return s != nil && s.pins[key]
}

func (as *apps) renewPolicies(e registry.Entry) {
	for name, a := range as.byName {
		if name != e.Scope && (e.Kind != registry.Whitelists || e.Scope != as.worker.config.Group) {
			continue
		}
		p := as.policyOf(name)
		if a.policy.Store(p); e.Kind == registry.Rules {
			a.group.withHot(func(s *hotSet) { s.follow(p.rules) })
		}
	}
}

func (as *apps) policyOf(name string) *policy {
	p := &policy{stats: as.unruled, ignored: map[string]bool{}}
	s := as.settings[name]
	if s == nil {
		return p
	}
	p.rules, p.lock = s.rules, s.lock
	if s.stats != nil {
		p.stats = s.stats
	}
	ignored := s.ignored
	if group := as.settings[as.worker.config.Group]; group != nil {
		ignored = slices.Concat(ignored, group.ignored)
	}
	for _, key := range ignored {
		p.ignored[proto.EscapeKey(key)] = true
	}
	return p
}
