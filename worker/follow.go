package worker

import (
	"cmp"
	"slices"
	"strings"

	pb "google.golang.org/protobuf/proto"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
	"github.com/hotkey/hotkey/worker/internal/settings"
)

// sources returns what the worker follows in etcd.
func (w *Worker) sources() []registry.Source {
	workers := []registry.Source{registry.Workers.All()}
	if w.config.Group != registry.DefaultGroup {
		workers = registry.RosterSources(w.config.Group)
	}
	others := []registry.Source{registry.LogSwitch.All(), registry.Consoles.All()}
	return slices.Concat(settings.Sources(w.config.Group), workers, others)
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
		case registry.Workers:
			w.apps.applyListing(e)
		case registry.Tokens, registry.Whitelists:
			w.apps.apply(e)
			w.inspectLoops() // closes the connections that the token no longer admits, and sends the exempt keys
		default:
			w.apps.apply(e)
		}
	}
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
	if e.Kind == registry.Pins {
		as.applyPin(e)
		return
	}

	if err := as.settings.Apply(e); err != nil {
		log.Error("broken settings in etcd; the last good rules stay in force until they are fixed",
			"key", e.Kind.Key(e.Scope, ""), "error", err)
	} else if e.Kind == registry.Rules {
		set, _ := as.settings.Rules(e.Scope)
		log.Info("rules in force", "rules", len(set.Rules()))
	}

	if e.Kind == registry.Rules {
		as.updateStats(e)
	}
	as.updatePolicies(e)
}

// applyPin takes in a pin, its end, or a removal that was made through etcd.
func (as *apps) applyPin(e registry.Entry) {
	if !e.Past {
		_ = as.settings.Apply(e) // a pin cannot be broken
	}
	a := as.byName[e.Scope]
	if a == nil || as.worker.sealed.Load() || proto.CheckKey(e.Name) != nil {
		return
	}

	key := proto.EscapeKey(e.Name)
	if !e.Past {
		a.broadcaster.SetPinned(key, e.Pinned())
	}
	switch {
	case e.Expired: // etcd still holds the pin, so its end has no revision
		a.queueDrop(broadcast.Event{Action: broadcast.Remove, Key: key, Copy: true}) // every worker sends it
	case !e.Pinned():
		a.queueDrop(broadcast.Event{Action: broadcast.RemoveInEtcd, Key: key, Revision: e.Revision})
	}

	// This also follows a past removal, which would cool in Java a key that has been pinned since.
	if as.settings.Pins(e.Scope)[key] {
		a.broadcaster.AnnouncePin(key)
	}
}

// applyListing takes in a change to the list of workers, which tracking clients are told of.
func (as *apps) applyListing(e registry.Entry) {
	as.mu.Lock()
	defer as.mu.Unlock()
	as.roster.Note(e)
	for name, a := range as.byName {
		p := *a.policy.Load()
		p.roster = as.rosterOf(name)
		a.policy.Store(&p)
	}
}

// rosterOf returns an app's roster. Its revision rises only with a change of this app's
// workers, as a client that was out of touch meanwhile then drops all its values.
func (as *apps) rosterOf(app string) *proto.Roster {
	listings, revision := as.roster.Listings(app)
	roster := &proto.Roster{Revision: &revision}
	for _, l := range listings {
		roster.Workers = append(roster.Workers, &proto.Listing{Address: &l.Address, Lease: &l.Lease})
	}

	if a := as.byName[app]; a != nil {
		last := a.policy.Load().roster
		sameListing := func(a, b *proto.Listing) bool { return pb.Equal(a, b) }
		if last.GetRevision() <= revision && slices.EqualFunc(last.GetWorkers(), roster.Workers, sameListing) {
			return last
		}
	}
	return roster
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
		old := a.policy.Swap(p)
		if e.Kind == registry.Rules {
			as.lostRules[name] = p.Rules == nil && (old.Rules != nil || as.lostRules[name])
			a.broadcaster.SetRules(p.Rules)
		}
	}
}

func (as *apps) policyOf(name string) *policy {
	return &policy{
		Policy: as.settings.Policy(name),
		stats:  cmp.Or(as.stats[name], as.unruled),
		roster: as.rosterOf(name),
	}
}
