package console

import (
	"slices"
	"strings"

	"github.com/hotkey/hotkey/console/internal/hot"
	"github.com/hotkey/hotkey/internal/registry"
)

// visibleCluster returns the cluster, with only the apps and workers that the account may see.
func (c *Console) visibleCluster(r *request) registry.Cluster {
	cluster := c.mirror.Cluster()
	cluster.Apps = slices.DeleteFunc(cluster.Apps, func(app registry.App) bool {
		return !r.account.CanView(app.Name)
	})

	// A worker group other than the default one has the name of the app that it serves.
	cluster.Workers = slices.DeleteFunc(cluster.Workers, func(w registry.WorkerStatus) bool {
		return w.Group != registry.DefaultGroup && !r.account.CanView(w.Group)
	})
	for i, w := range cluster.Workers {
		cluster.Workers[i].Apps = slices.DeleteFunc(w.Apps, func(app registry.AppStatus) bool {
			return !r.account.CanView(app.Name)
		})
	}
	return cluster
}

// hotKeyCount chooses between the number of hot keys that the feed has listed and
// the number in the workers' statistics. The feed is fresher, and JD's workers give
// no number, so the statistics count only when the list is full.
func hotKeyCount(listed, fromWorkers int) int {
	if listed < hot.MaxKeys {
		return listed
	}
	return max(listed, fromWorkers)
}

func (c *Console) overview(r *request) (registry.Cluster, error) {
	cluster := c.visibleCluster(r)
	for i, app := range cluster.Apps {
		cluster.Apps[i].HotKeys = hotKeyCount(len(c.hotKeys(app.Name)), app.HotKeys)
	}
	return cluster, nil
}

func (c *Console) apps(r *request) ([]registry.App, error) {
	cluster, err := c.overview(r)
	return cluster.Apps, err
}

func (c *Console) workers(r *request) ([]registry.WorkerStatus, error) {
	return c.visibleCluster(r).Workers, nil
}

// openApp leads to the rules of the app named in a form.
func (c *Console) openApp(r *request) error {
	name := strings.TrimSpace(r.FormValue("name"))
	if err := registry.CheckApp(name); err != nil {
		return invalid("%v", err)
	}
	r.redirect(appURL(name) + "/rules")
	return nil
}
