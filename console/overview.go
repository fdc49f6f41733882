package console

import (
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

// overview returns the cluster, with the apps that the account may see.
func (c *Console) overview(r *request) (registry.Cluster, error) {
	cluster := c.mirror.cluster()
	cluster.Apps = slices.DeleteFunc(cluster.Apps, func(a registry.App) bool { return !r.account.CanView(a.Name) })
	for i := range cluster.Apps {
		// The feed is fresher than the workers' statistics, and JD's have none.
		a := &cluster.Apps[i]
		if n := len(c.hot.list(a.Name, c.mirror.rulesOf(a.Name), time.Now())); n < maxHotKeys || n > a.HotKeys {
			a.HotKeys = n
		}
	}
	cluster.Workers = slices.DeleteFunc(cluster.Workers, func(w registry.WorkerStatus) bool {
		return w.Group != registry.DefaultGroup && !r.account.CanView(w.Group)
	})
	for i, w := range cluster.Workers {
		cluster.Workers[i].Apps = slices.DeleteFunc(w.Apps, func(a registry.AppStatus) bool { return !r.account.CanView(a.Name) })
	}
	return cluster, nil
}

func (c *Console) apps(r *request) ([]registry.App, error) {
	cluster, err := c.overview(r)
	return cluster.Apps, err
}

func (c *Console) workers(r *request) ([]registry.WorkerStatus, error) {
	cluster, err := c.overview(r)
	return cluster.Workers, err
}

// app returns zeros for an app that has neither rules nor clients: any name may come to be one.
func (c *Console) app(r *request) (registry.App, error) {
	apps, err := c.apps(r)
	if i := slices.IndexFunc(apps, func(a registry.App) bool { return a.Name == r.app }); i >= 0 {
		return apps[i], err
	}
	return registry.App{AppStatus: registry.AppStatus{Name: r.app}}, err
}

// openApp leads to the rules of the app named in a form.
func (c *Console) openApp(r *request) error {
	name := strings.TrimSpace(r.FormValue("name"))
	if err := registry.CheckApp(name); err != nil {
		return invalid("%v", err)
	}
	return r.redirect(appURL(name)+"/rules", nil)
}
