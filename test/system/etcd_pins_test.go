//go:build faults

package system

import (
	"strconv"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/etcdcluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

func TestEtcdOutageDoesNotProlongPins(t *testing.T) {
	withEachEtcd(t, func(t *testing.T, program etcdcluster.Program) {
		const ttl = 15 * time.Second
		etcd := etcdcluster.Start(t, program, 1)
		member := etcd.Members[0]
		direct := testkit.Connect(t, member.Config())
		runOn(t, etcd, "rules", "set", "shop", process.File(t, shopRules()))
		startWorker(t, etcd.Flag())
		early := startClient(t, client.Config{Endpoints: etcd.Endpoints()})

		start := time.Now()
		runOn(t, etcd, "keys", "pin", "shop", "k-ours", "--for", ttl.String())
		runOn(t, etcd, "keys", "pin", "shop", "k-lasting", "--for", "0")
		// This is how JD's dashboard and the last release pin a key.
		lease, err := direct.Grant(t.Context(), int64(ttl/time.Second))
		testkit.Must(t, err)
		stamp := strconv.FormatInt(time.Now().UnixMilli(), 10)
		_, err = direct.Put(t.Context(), "/jd/hotkeys/shop/k-theirs", stamp, clientv3.WithLease(lease.ID))
		testkit.Must(t, err)
		testkit.Eventually(t, "the pins are known, and the worker and the client have asked for a lease", func() bool {
			return early.Peek("k-ours") && early.Peek("k-theirs") && member.Calls("LeaseTimeToLive") >= 2
		})
		time.Sleep(time.Second) // Nothing shows that the answer has arrived.

		member.Kill()
		testkit.Eventually(t, "a pin ends while etcd is down", func() bool {
			return !early.Peek("k-ours") || !early.Peek("k-theirs")
		})
		if lasted := time.Since(start); lasted < ttl-time.Millisecond {
			t.Errorf("a pin for %v ended after %v", ttl, lasted)
		}
		testkit.Eventually(t, "the other ends", func() bool { return !early.Peek("k-ours") && !early.Peek("k-theirs") })

		// The restart gives the leases their whole time again.
		member.Start()
		etcd.AwaitHealthy()
		late := startClient(t, client.Config{Endpoints: etcd.Endpoints()})
		if late.Peek("k-ours") || !late.Peek("k-lasting") {
			t.Error("a new instance should know of the lasting pin, and not of the one that has ended")
		}
		testkit.Eventually(t, "it learns that the other has ended", func() bool { return !late.Peek("k-theirs") })
		listed := runOn(t, etcd, "keys", "list", "shop")
		if strings.Contains(listed, "k-ours") || strings.Contains(listed, "k-theirs") {
			t.Errorf("a pin that has ended is listed:\n%s", listed)
		}
		if early.Peek("k-ours") || early.Peek("k-theirs") || !early.Peek("k-lasting") {
			t.Error("the return of etcd changed the pins of a running instance")
		}

		held, err := direct.Get(t.Context(), "/jd/hotkeys/", clientv3.WithPrefix())
		testkit.Must(t, err)
		if held.Count != 3 {
			t.Errorf("etcd should still hold all three pins, or it was etcd that ended them: %v", held.Kvs)
		}
	})
}
