//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

// threshold is how many uses make a key hot under rulesJSON.
const threshold = 10

// The keys that fill leaves in app "shop".
const (
	hotKey     = "k-hot"
	pinnedKey  = "k-pinned"
	timedKey   = "k-timed" // pinned in the console, from schema 2 on
	ignoredKey = "k-ignored"
)

// rulesJSON returns one rule, for the keys that start with "k". Its times outlast a test.
func rulesJSON(description string) string {
	const format = `[{"key":"k","prefix":true,"interval":60,"threshold":%d,"duration":600,"desc":%q}]`
	return fmt.Sprintf(format, threshold, description)
}

func startWorker(t *testing.T, v version, etcd string, flags ...string) *process.Worker {
	t.Helper()
	return process.StartWorker(t, []string{v.hotkey()}, etcd, flags...)
}

func awaitRules(t *testing.T, w *process.Worker, app string) {
	t.Helper()
	testkit.Eventually(t, "the worker has the rules of "+app, func() bool {
		return w.Metric("hotkey_rules", fmt.Sprintf("app=%q", app)) > 0
	})
}

func hotKeysURL(w *process.Worker, app string) string {
	return "http://" + w.HTTP + "/hotkeys?app=" + url.QueryEscape(app)
}

// A deployment is one version's console and commands, on one etcd.
type deployment struct {
	t       *testing.T
	version version
	etcd    string // its URL

	console *process.Process
	url     string // of the console
	token   string // that requests to the console carry

	// Set by startShop.
	worker *process.Worker
	client *client
	minute string // in which fill's hot key was among the busiest, from schema 2 on
}

// startConsole runs "hotkey console", and waits until workers can find it.
func startConsole(t *testing.T, v version, etcd, dataDir string, flags ...string) *deployment {
	t.Helper()
	address := testkit.FreeAddress(t)
	command := []string{
		v.hotkey(), "console",
		"--etcd", etcd,
		"--data-dir", dataDir,
		"--http", address,
		"--listen", "127.0.0.1:0",
	}
	console := process.Launch(t, slices.Concat(command, flags)...)
	console.Output.Await(t, "registered in etcd")
	return &deployment{t: t, version: v, etcd: etcd, console: console, url: "http://" + address}
}

// startDev runs "hotkey dev", which has its own etcd and workers, and no login.
func startDev(t *testing.T, v version, dataDir string) *deployment {
	t.Helper()
	etcd := testkit.FreeAddress(t)
	address := testkit.FreeAddress(t)
	dev := process.Launch(t, v.hotkey(), "dev", "--data-dir", dataDir, "--etcd-listen", etcd, "--console", address)
	dev.Output.Await(t, "Ready")
	return &deployment{t: t, version: v, etcd: "http://" + etcd, console: dev, url: "http://" + address}
}

// startShop returns a filled deployment with one worker and one client, and an API token of the admin.
func startShop(t *testing.T, v version, dataDir string) *deployment {
	t.Helper()
	d := startConsole(t, v, testkit.StartEtcd(t).URL, dataDir)
	d.setUp()
	d.token = tokenIn(t, d.call(http.MethodPost, "/me/tokens", `{"name":"script"}`))
	d.call(http.MethodPut, "/accounts/ann", `{"password":"ann's password","edits":["shop"],"views":["blog"]}`)

	flags := []string{"--pprof", "--drain-timeout", "1ms"}
	if v.has(ranking) {
		flags = append(flags, "--metrics-top-keys", "1")
	}
	d.worker = startWorker(t, v, d.etcd, flags...)
	d.fill()
	return d
}

// setUp creates the admin, and logs in.
func (d *deployment) setUp() {
	d.t.Helper()
	d.console.Output.Await(d.t, "setup?code=")
	d.token = process.SetUpConsole(d.t, d.url, d.console.Output.String())
}

// fill gives app "shop" two versions of its rules, a pin, an ignored key, and a hot key with its history.
func (d *deployment) fill() {
	d.t.Helper()
	d.saveRules("first")
	d.saveRules("second")
	d.operate("keys", "pin", "shop", pinnedKey)
	d.operate("keys", "ignore", "shop", ignoredKey)

	// A worker publishes an app's statistics some time after it has read the app's rules.
	d.client = startClient(d.t, d.version, d.etcd, "shop")
	testkit.Eventually(d.t, "every worker has published the client", d.workersShowTheClient)

	d.client.use(threshold, hotKey)
	d.awaitAnswer("/history", hotKey)
	d.awaitAnswer("/apps/shop/activity", fmt.Sprintf(`"uses":%d`, threshold))

	if d.version.has(consoleSchema2) {
		d.fillSchema2()
	}
}

// fillSchema2 logs a pin with an author and an end, and waits until the hot key's minute is recorded.
func (d *deployment) fillSchema2() {
	d.t.Helper()
	d.call(http.MethodPost, "/apps/shop/keys/pin", fmt.Sprintf(`{"key":%q,"seconds":7200}`, timedKey))
	for _, key := range []string{pinnedKey, ignoredKey, timedKey} {
		d.awaitAnswer("/apps/shop/log", key)
	}

	var detail struct{ Minutes []struct{ Time string } }
	testkit.Eventually(d.t, "the hot key's minute is recorded", func() bool {
		testkit.Must(d.t, json.Unmarshal([]byte(d.get("/apps/shop/key?key="+hotKey)), &detail))
		return len(detail.Minutes) > 0
	})
	d.minute = detail.Minutes[0].Time
}

// awaitRanked reads the hot key until its ranking has a value in every field. A key drops out when its uses end.
func (d *deployment) awaitRanked() {
	d.t.Helper()
	testkit.Eventually(d.t, d.version.name+"'s console ranks the hot key", func() bool {
		d.client.get(hotKey, "value")
		list := d.get("/apps/shop/top")
		return strings.Contains(list, `"senders"`) && !strings.Contains(list, `"rule":null`) && !strings.Contains(list, `"served_from_memory":null,"partial"`)
	})
}

func (d *deployment) workersShowTheClient() bool {
	var workers []struct{ Clients int }
	testkit.Must(d.t, json.Unmarshal([]byte(d.get("/workers")), &workers))
	for _, w := range workers {
		if w.Clients == 0 {
			return false
		}
	}
	return len(workers) > 0
}

// operate runs a hotkey command against the deployment's etcd.
func (d *deployment) operate(args ...string) string {
	d.t.Helper()
	return process.Run(d.t, slices.Concat([]string{d.version.hotkey()}, args, []string{"--etcd", d.etcd})...)
}

// call sends a request to a path under /api/v1, and ends the test unless it succeeds.
func (d *deployment) call(method, path, body string) string {
	d.t.Helper()
	status, reply := testkit.Request(d.t, method, d.url+"/api/v1"+path, body, "Authorization", "Bearer "+d.token)
	if status != http.StatusOK {
		d.t.Fatalf("%s's console answered %s %s with %d: %s", d.version.name, method, path, status, reply)
	}
	return reply
}

func (d *deployment) get(path string) string {
	d.t.Helper()
	return d.call(http.MethodGet, path, "")
}

func (d *deployment) awaitAnswer(path, text string) {
	d.t.Helper()
	testkit.Eventually(d.t, fmt.Sprintf("%s's console has %s in %s", d.version.name, text, path), func() bool {
		return strings.Contains(d.get(path), text)
	})
}

// rulesRevision returns the revision that an edit of the rules of "shop" must name.
func (d *deployment) rulesRevision() int64 {
	d.t.Helper()
	var stored struct{ Revision int64 }
	testkit.Must(d.t, json.Unmarshal([]byte(d.get("/apps/shop/rules")), &stored))
	return stored.Revision
}

// saveRules edits the rules of "shop" in the console, and waits until the change is in its log.
func (d *deployment) saveRules(description string) {
	d.t.Helper()
	body := fmt.Sprintf(`{"rules":%s,"revision":%d}`, rulesJSON(description), d.rulesRevision())
	d.call(http.MethodPut, "/apps/shop/rules", body)
	d.awaitAnswer("/apps/shop/rules/changes", description)
}

func tokenIn(t *testing.T, reply string) string {
	t.Helper()
	var secret struct{ Token string }
	testkit.Must(t, json.Unmarshal([]byte(reply), &secret))
	return secret.Token
}
