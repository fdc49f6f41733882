//go:build faults

package system

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/etcdcluster"
	"github.com/hotkey/hotkey/test/internal/process"
	"github.com/hotkey/hotkey/test/internal/roles"
)

// recoverWithin is how soon after etcd is back everyone must be logged in again.
const recoverWithin = 15 * time.Second

// A guardedEtcd is one member that has shopRules, and asks for passwords once guard is called.
type guardedEtcd struct {
	*etcdcluster.Member
	t       *testing.T
	cluster *etcdcluster.Cluster
}

func startGuardedEtcd(t *testing.T, program etcdcluster.Program) guardedEtcd {
	// With few entries between snapshots, a restart does not get its tokens back from the log.
	cluster := etcdcluster.Start(t, program, 1, "--bcrypt-cost", "4", "--snapshot-count", "5")
	runOn(t, cluster, "rules", "set", "shop", process.File(t, shopRules()))
	return guardedEtcd{Member: cluster.Members[0], t: t, cluster: cluster}
}

func (e guardedEtcd) guard() { roles.Grant(e.t, testkit.Connect(e.t, e.Config()), root) }

// flags returns the flags with which a command acts in a role.
func (e guardedEtcd) flags(role string) []string {
	return []string{"--etcd-user", role, "--etcd-password-file", process.File(e.t, roles.Password)}
}

// connect returns an etcd client that acts in a role.
func (e guardedEtcd) connect(role string) *clientv3.Client {
	config := e.Config()
	config.Username = role
	config.Password = roles.Password
	return testkit.Connect(e.t, config)
}

func (e guardedEtcd) startClient() *client.Client {
	return startClient(e.t, client.Config{Endpoints: []string{e.URL()}, Username: "client", Password: roles.Password})
}

func (e guardedEtcd) pin(key string) {
	e.t.Helper()
	runOn(e.t, e.cluster, append([]string{"keys", "pin", "shop", key}, e.flags("operator")...)...)
}

// restart makes etcd forget its tokens. It returns the time from which etcd counts its calls anew.
func (e guardedEtcd) restart() time.Time {
	e.t.Helper()
	operator := e.connect("operator")
	for range 20 {
		_, err := operator.Put(e.t.Context(), "/jd/whiteList/other", "k")
		testkit.Must(e.t, err)
	}
	e.Kill()
	started := time.Now()
	e.Start()
	e.cluster.AwaitHealthy()
	return started
}

// awaitRenewals waits until n more leases have been renewed.
func (e guardedEtcd) awaitRenewals(n int) {
	e.t.Helper()
	const renewed = "etcd_debugging_lease_renewed_total"
	want := e.Metric(renewed) + float64(n)
	testkit.Eventually(e.t, "leases are renewed", func() bool {
		time.Sleep(200 * time.Millisecond) // Metrics are costly to fetch.
		return e.Metric(renewed) >= want
	})
}

// logins returns how many there have been since etcd started, refused ones included.
func (e guardedEtcd) logins() int { return e.Calls("Authenticate") }

// maxRefusedLogins returns how often a process may log in within a time, if etcd refuses every login.
// The pause after each doubles from 1 s to 8 s.
func maxRefusedLogins(within time.Duration) (logins int) {
	pause := time.Second
	for at := time.Duration(0); at <= within; pause = min(2*pause, 8*time.Second) {
		logins++
		at += pause
	}
	return logins
}

// requireNoStorm lets some time pass, and checks that the logins since began are within maxRefusedLogins.
// others is how many of etcd's count are not under that rule, or came before.
func (e guardedEtcd) requireNoStorm(began time.Time, others int) {
	e.t.Helper()
	// Without the pauses, a process would log in at least once a second, and so be over the limit by then.
	time.Sleep(6 * time.Second)
	logins := e.logins() - others
	passed := time.Since(began) // after the count, so that it covers every login in it
	if limit := maxRefusedLogins(passed); logins > limit {
		e.t.Errorf("there have been %d logins in %v, want at most %d", logins, passed, limit)
	}
}

func TestEtcdPasswordsOutlastARestart(t *testing.T) {
	withEachEtcd(t, func(t *testing.T, program etcdcluster.Program) {
		etcd := startGuardedEtcd(t, program)
		etcd.guard()
		w := startWorker(t, etcd.URL(), etcd.flags("worker")...)
		c := etcd.startClient()
		etcd.awaitRenewals(3)
		if logins := etcd.logins(); logins != 2 {
			t.Errorf("a worker and a client logged in %d times, want once each", logins)
		}

		etcd.restart()
		etcd.pin("k1")
		testkit.Within(t, recoverWithin, "the client follows again", func() bool { return c.Peek("k1") })
		etcd.awaitRenewals(3)
		// Each logs in once. It tries again if a crowded etcd has not answered in time.
		if logins := etcd.logins(); logins > 6 {
			t.Errorf("a worker, a client and a command logged in %d times, want at most twice each", logins)
		}
		if log := w.Output.String(); strings.Contains(log, "permission denied") {
			t.Errorf("the worker blames its permissions:\n%s", log)
		}
	})
}

func TestEtcdPasswordsOutlastARestore(t *testing.T) {
	withEachEtcd(t, func(t *testing.T, program etcdcluster.Program) {
		etcd := startGuardedEtcd(t, program)
		etcd.guard()
		etcd.Kill()
		backup := filepath.Join(t.TempDir(), "backup")
		testkit.Must(t, os.CopyFS(backup, os.DirFS(etcd.Dir)))
		testkit.Must(t, os.Chmod(backup, 0o700))
		etcd.Start()
		etcd.cluster.AwaitHealthy()

		// A token names its place in etcd's log, which the restored etcd will be far from reaching.
		operator := etcd.connect("operator")
		for range 200 {
			_, err := operator.Put(t.Context(), "/jd/whiteList/other", "k")
			testkit.Must(t, err)
		}
		startWorker(t, etcd.URL(), etcd.flags("worker")...)
		c := etcd.startClient()

		etcd.Kill()
		etcd.Dir = backup
		etcd.Start()
		etcd.cluster.AwaitHealthy()
		etcd.pin("k1")
		testkit.Within(t, recoverWithin, "the client follows again, and finds the worker", func() bool {
			return c.Peek("k1") && c.Stats().Connected == 1
		})
		etcd.awaitRenewals(1)
	})
}

func TestEtcdPasswordsAreTurnedOnChangedAndOff(t *testing.T) {
	withEachEtcd(t, func(t *testing.T, program etcdcluster.Program) {
		etcd := startGuardedEtcd(t, program)
		w := startWorker(t, etcd.URL(), etcd.flags("worker")...)
		c := etcd.startClient()

		etcd.guard()
		etcd.pin("k1")
		testkit.Within(t, recoverWithin, "the client follows", func() bool { return c.Peek("k1") })
		etcd.awaitRenewals(2)

		admin := etcd.connect("root")
		_, err := admin.UserChangePassword(t.Context(), "worker", "another")
		testkit.Must(t, err)
		changed := time.Now()
		before := etcd.logins()
		testkit.Eventually(t, "the worker names the cause", func() bool {
			return strings.Contains(w.Output.String(), "check the etcd user and password")
		})
		const ofTheClient = 1 // Its watch may only now find that passwords have been turned on.
		etcd.requireNoStorm(changed, before+ofTheClient)

		_, err = admin.AuthDisable(t.Context())
		testkit.Must(t, err)
		etcd.pin("k2")
		testkit.Within(t, recoverWithin, "the client follows, and finds the worker", func() bool {
			return c.Peek("k2") && c.Stats().Connected == 1
		})
		etcd.awaitRenewals(1)
	})
}

func TestEtcdClientOfTheCallerCausesNoStormOfLogins(t *testing.T) {
	withEachEtcd(t, func(t *testing.T, program etcdcluster.Program) {
		etcd := startGuardedEtcd(t, program)
		etcd.guard()
		log := new(testkit.Buffer)
		c, err := client.New(t.Context(), client.Config{
			App:    "shop",
			Etcd:   etcd.connect("client"),
			Logger: slog.New(slog.NewTextHandler(log, nil)),
		})
		testkit.Must(t, err)
		t.Cleanup(func() { _ = c.Close() })
		etcd.pin("k1")
		testkit.Eventually(t, "the client follows", func() bool { return c.Peek("k1") })

		restarted := etcd.restart()
		etcd.pin("k2")
		// Whether etcd locks the client out depends on its release.
		testkit.Within(t, recoverWithin, "the client follows again, or names the fix", func() bool {
			return c.Peek("k2") || strings.Contains(log.String(), "in place of Config.Etcd")
		})
		if !c.Peek("k2") && !etcd.IsVersion("3.4") {
			t.Errorf("the client is locked out:\n%s", log)
		}

		others := 1 // the command's login
		if c.Peek("k2") {
			others += 2 // etcd's library logs in by itself, for the first read and for the watch
		}
		etcd.requireNoStorm(restarted, others)
	})
}
