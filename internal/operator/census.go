package operator

import (
	"context"
	"fmt"
	"slices"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
)

// A census is what an app's workers have last published about it.
type census struct {
	app     string
	cluster registry.Cluster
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
	c.cluster = cluster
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
			c.app, show.Count(c.clients, "connected client"))
	case c.clients > 0:
		return fmt.Sprintf("App %s has at least %s; %s.", c.app, show.Count(c.clients, "connected client"), c.doubt)
	default:
		return fmt.Sprintf("The clients of %s cannot be counted, as %s.", c.app, c.doubt)
	}
}
