//go:build compat

package compat

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

func TestConsoleDataOpensWhole(t *testing.T) {
	t.Parallel()
	eachRelease(t, consoleDataOpensWhole)
}

func consoleDataOpensWhole(t *testing.T, release version) {
	dir := t.TempDir()
	old := startShop(t, release, dir)
	const annsCredentials = `{"name":"ann","password":"ann's password"}`
	annsLogin := tokenIn(t, old.call(http.MethodPost, "/login", annsCredentials))
	appToken := old.operate("token", "set", "shop")
	stored := slices.Concat(shopData(old), accountData(old))
	old.worker.Stop()
	old.console.Stop()

	// A minute is stored anew while a worker runs, so only now can the release tell what it has left.
	busiestPath := "/apps/shop/busiest?at=" + old.minute
	var busiest []string
	if release.has(consoleSchema2) {
		reopened := startConsole(t, release, old.etcd, dir)
		reopened.token = old.token
		busiest = reopened.values(busiestPath)
		reopened.console.Stop()
	}

	upgraded := startConsole(t, today(), old.etcd, dir)
	upgraded.token = old.token
	upgraded.awaitShop()
	requireKept(t, stored, slices.Concat(shopData(upgraded), accountData(upgraded)))
	if release.has(consoleSchema2) {
		requireKept(t, busiest, upgraded.values(busiestPath))
	}

	// Passwords and logins are not shown, so they are tried.
	upgraded.call(http.MethodPost, "/login", annsCredentials)
	status, reply := testkit.Get(t, upgraded.url+"/api/v1/me", "Authorization", "Bearer "+annsLogin)
	if status != http.StatusOK || !strings.Contains(reply, `"ann"`) {
		t.Errorf("a login from before the upgrade gets %d: %s", status, reply)
	}

	startWorker(t, today(), old.etcd)
	requireSettingsInForce(upgraded, appToken)
}

func TestDevDataOpensWhole(t *testing.T) {
	t.Parallel()
	eachRelease(t, devDataOpensWhole)
}

func devDataOpensWhole(t *testing.T, release version) {
	dir := t.TempDir()
	old := startDev(t, release, dir)
	old.fill()
	appToken := old.operate("token", "set", "shop")
	stored := shopData(old)
	old.console.Stop()

	upgraded := startDev(t, today(), dir)
	upgraded.awaitShop()
	requireKept(t, stored, shopData(upgraded))
	requireSettingsInForce(upgraded, appToken)
}

// awaitShop waits until a console that has just started has read etcd and recalled the hot keys.
func (d *deployment) awaitShop() {
	d.t.Helper()
	for _, key := range []string{hotKey, pinnedKey, ignoredKey} {
		d.awaitAnswer("/apps/shop/keys", key)
	}
}

// shopData lists all that the console shows of what fill stored.
func shopData(d *deployment) []string {
	d.t.Helper()
	facts := d.values("/history", "/history/top", "/apps/shop/keys", "/apps/shop/rules", "/apps/shop/rules/changes")
	if d.version.has(consoleSchema2) {
		facts = append(facts, d.values("/apps/shop/log")...)
	}

	// The rest of this answer depends on when it is asked for.
	activity, _ := decodeJSON(d.t, d.get("/apps/shop/activity")).(map[string]any)
	return append(facts, jsonValues("activity", activity["points"])...)
}

func accountData(d *deployment) []string {
	d.t.Helper()
	return d.values("/accounts", "/me")
}

func (d *deployment) values(paths ...string) []string {
	d.t.Helper()
	var facts []string
	for _, path := range paths {
		facts = append(facts, jsonValues(path, decodeJSON(d.t, d.get(path)))...)
	}
	return facts
}

// requireSettingsInForce checks that workers and clients obey the rules, pin,
// whitelist and token that the release left in etcd, and that the console still writes.
func requireSettingsInForce(d *deployment, appToken string) {
	t := d.t
	t.Helper()
	launchClient(t, d.version, d.etcd, "shop").awaitRefusal()
	c := startClient(t, d.version, d.etcd, "shop", "-token", appToken)
	c.awaitHot(pinnedKey)

	// By the time the later keys are hot, the worker that has the ignored key has read its report.
	c.use(threshold, ignoredKey)
	c.use(threshold, manyKeys()...)
	c.awaitHot(manyKeys()...)
	listed := d.operate("keys", "list", "shop", "--token-file", process.File(t, appToken))
	if c.isHot(ignoredKey) || !strings.Contains(listed, ignoredKey) {
		t.Errorf("%s is no longer ignored:\n%s", ignoredKey, listed)
	}

	d.awaitAnswer("/history", `"k19"`)
	d.saveRules("after the upgrade")
}
