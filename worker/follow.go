package worker

import (
	"cmp"
	"strings"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
	"github.com/hotkey/hotkey/worker/internal/settings"
)

// sources returns what the worker follows in etcd.
func (w *Worker) sources() []registry.Source {
	return append(settings.Sources(w.config.Group), registry.LogSwitch.All(), registry.Consoles.All())
}

// apply takes in changes from etcd.
func (w *Worker) apply(changes []registry.Entry) {
	for _, e := range changes {
		switch e.Kind {
		case registry.LogSwitch:
			value := strings.TrimSpace(e.Value)
			w.logHotKeys.Store(value == "1" || strings.EqualFold(value, "true"))
		case registry.Consoles:
			w.feeder.Note(e)
		case registry.Tokens:
			w.apps.apply(e)
			w.inspectLoops() // closes the connections that the token no longer admits
		default:
			w.apps.apply(e)
		}
	}
	w.loadedOnce.Do(func() { close(w.loaded) })
}

// apply stores a change to the settings, and puts it in force for the apps that have connected.
func (as *apps) apply(e registry.Entry) {
	log := as.worker.log.With("app", e.Scope)
	if err := registry.CheckApp(e.Scope); err != nil {
		log.Warn("passing over a key in etcd", "error", err)
		return
	}

	as.mu.Lock()
	defer as.mu.Unlock()
	if err := as.settings.Apply(e); err != nil {
		log.Error("broken settings in etcd; the last good rules stay in force until they are fixed",
			"key", e.Kind.Key(e.Scope, ""), "error", err)
	} else if e.Kind == registry.Rules {
		set, _ := as.settings.Rules(e.Scope)
		log.Info("rules in force", "rules", len(set.Rules()))
	}

	switch e.Kind {
	case registry.Pins:
		if a := as.byName[e.Scope]; a != nil && !e.Pinned() {
			a.drop(broadcast.Event{Action: broadcast.RemoveInEtcd, Key: proto.EscapeKey(e.Name)})
		}
		return
	case registry.Rules:
		as.updateStats(e)
	}
	as.updatePolicies(e)
}

// updateStats gives an app metrics of its own for as long as it has stored rules.
func (as *apps) updateStats(rules registry.Entry) {
	if rules.Deleted {
		delete(as.stats, rules.Scope)
	} else if as.stats[rules.Scope] == nil {
		as.stats[rules.Scope] = newStats(as.worker.config.Loops)
	}
}

func (as *apps) updatePolicies(e registry.Entry) {
	for name, a := range as.byName {
		if !as.settings.Affects(e, name) {
			continue
		}
		p := as.policyOf(name)
		a.policy.Store(p)
		if e.Kind == registry.Rules {
			a.broadcaster.SetRules(p.Rules)
		}
	}
}

func (as *apps) policyOf(name string) *policy {
	return &policy{Policy: as.settings.Policy(name), stats: cmp.Or(as.stats[name], as.unruled)}
}

func (as *apps) pinned(app, key string) bool {
	as.mu.Lock()
	defer as.mu.Unlock()
	return as.settings.Pinned(app, key)
}
