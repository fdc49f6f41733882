//go:build faults

package system

import (
	"context"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/etcdcluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

// A silentWatcher answers, but brings no events.
type silentWatcher struct{ clientv3.Watcher }

func (s silentWatcher) Watch(ctx context.Context, key string, options ...clientv3.OpOption) clientv3.WatchChan {
	return s.Watcher.Watch(ctx, "/nothing"+key, options...)
}

// A swap leaves the count of pins and the newest pin as they were, so only a scan finds it.
func TestAPollFindsASwapOfPinsThatTheWatchMissed(t *testing.T) {
	withEachEtcd(t, func(t *testing.T, program etcdcluster.Program) {
		etcd := etcdcluster.Start(t, program, 1)
		runOn(t, etcd, "rules", "set", "shop", process.File(t, shopRules()))
		runOn(t, etcd, "keys", "pin", "shop", "k-old", "--for", "0")
		runOn(t, etcd, "keys", "pin", "shop", "k-newest", "--for", "0")
		startWorker(t, etcd.Flag())
		deaf := testkit.Connect(t, etcd.Members[0].Config())
		deaf.Watcher = silentWatcher{Watcher: deaf.Watcher}
		instance := startClient(t, client.Config{Etcd: deaf})
		testkit.Eventually(t, "the first pin is known", func() bool { return instance.Peek("k-old") })

		unpin := clientv3.OpDelete("/jd/hotkeys/shop/k-old")
		pin := clientv3.OpPut("/jd/hotkeys/shop/k-new", "1")
		_, err := deaf.Txn(t.Context()).Then(unpin, pin).Commit()
		testkit.Must(t, err)
		testkit.Within(t, 2*time.Minute, "the swap is known", func() bool {
			return instance.Peek("k-new") && !instance.Peek("k-old")
		})
	})
}
