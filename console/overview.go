package console

import (
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

// visible returns the cluster, with the apps that the account may see.
func (c *Console) visible(r *request) registry.Cluster {
	cluster := c.mirror.cluster()
	cluster.Apps = slices.DeleteFunc(cluster.Apps, func(a registry.App) bool { return !r.account.CanView(a.Name) })
	cluster.Workers = slices.DeleteFunc(cluster.Workers, func(w registry.WorkerStatus) bool {
		return w.Group != registry.DefaultGroup && !r.account.CanView(w.Group)
	})
	for i, w := range cluster.Workers {
		cluster.Workers[i].Apps = slices.DeleteFunc(w.Apps, func(a registry.AppStatus) bool { return !r.account.CanView(a.Name) })
	}
	return cluster
}

// withHotKeys counts the app's hot keys from the feed, which is fresher than the workers' statistics. JD's have none.
func (c *Console) withHotKeys(a registry.App) registry.App {
	if n := len(c.hot.list(a.Name, c.mirror.rulesOf(a.Name), time.Now())); n < maxHotKeys || n > a.HotKeys {
		a.HotKeys = n
	}
	return a
}

func (c *Console) overview(r *request) (registry.Cluster, error) {
	cluster := c.visible(r)
	for i, a := range cluster.Apps {
		cluster.Apps[i] = c.withHotKeys(a)
	}
	return cluster, nil
}

func (c *Console) apps(r *request) ([]registry.App, error) {
	cluster, err := c.overview(r)
	return cluster.Apps, err
}

func (c *Console) workers(r *request) ([]registry.WorkerStatus, error) {
	return c.visible(r).Workers, nil
}

// app returns zeros for an app that has neither rules nor clients: any name may come to be one.
func (c *Console) app(r *request) (registry.App, error) {
	apps := c.visible(r).Apps
	if i := slices.IndexFunc(apps, func(a registry.App) bool { return a.Name == r.app }); i >= 0 {
		return c.withHotKeys(apps[i]), nil
	}
	return registry.App{AppStatus: registry.AppStatus{Name: r.app}}, nil
}

// openApp leads to the rules of the app named in a form.
func (c *Console) openApp(r *request) error {
	name := strings.TrimSpace(r.FormValue("name"))
	if err := registry.CheckApp(name); err != nil {
		return invalid("%v", err)
	}
	return r.redirect(appURL(name)+"/rules", nil)
}
