package operator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
)

// startWithOneWorkerDown registers two workers, of which the first in sharding order is down.
func startWithOneWorkerDown(t *testing.T) (etcd *testkit.Etcd, up *testkit.FakeWorker) {
	t.Helper()
	etcd = testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", `[{"key":"b","interval":2,"threshold":10,"duration":60}]`)
	workers := []*testkit.FakeWorker{testkit.StartFakeWorker(t), testkit.StartFakeWorker(t)}
	slices.SortFunc(workers, func(a, b *testkit.FakeWorker) int { return strings.Compare(a.Address, b.Address) })
	for _, w := range workers {
		etcd.Put("/jd/workers/default/"+w.Address, w.Address)
	}
	workers[0].StopListening()
	return etcd, workers[1]
}

// invalidator returns a function that invalidates keys of app shop in the background.
func invalidator(t *testing.T, etcd *testkit.Etcd) func(keys ...string) <-chan outcome {
	return func(keys ...string) <-chan outcome {
		return testkit.InBackground(func() (o outcome) {
			o.unconfirmed, o.err = InvalidateAll(t.Context(), registry.Borrow(etcd.Client), link.Options{App: "shop"}, keys)
			return o
		})
	}
}

type outcome struct {
	unconfirmed []string
	err         error
}

func TestInvalidateChecksTheKeyAndNamesAWorkerThatIsDown(t *testing.T) {
	t.Parallel()
	etcd, up := startWithOneWorkerDown(t)
	r := registry.Borrow(etcd.Client)
	invalidate := func(key string) error { return Invalidate(t.Context(), r, link.Options{App: "shop"}, key) }

	up.StopListening()
	testkit.ExpectError(t, invalidate("b"), up.Address)
	testkit.ExpectError(t, invalidate(""), "a key must have")
	if err := invalidate("other"); !errors.Is(err, registry.ErrNoRule) {
		t.Errorf("without a rule, Invalidate = %v", err)
	}
}

func TestInvalidateAllWaitsForADeadWorkersListingToEnd(t *testing.T) {
	t.Parallel()
	etcd, up := startWithOneWorkerDown(t)
	done := invalidator(t, etcd)("b") // "b" hashes to 98, so to the first worker

	// The second report shows that one other worker's answer has not been enough.
	end := up.Admit()
	for range 2 {
		if got := end.ReadReport(); got.GetKey() != "b" || !got.GetInvalidate() || !got.GetRemove() {
			t.Errorf("the worker read %v", got)
		}
	}
	for key := range etcd.List("/jd/workers/") {
		if !strings.HasSuffix(key, up.Address) {
			etcd.Delete(key)
		}
	}
	end.AnswerPings()
	testkit.Must(t, testkit.Receive(t, done).err)
}

func TestInvalidateAllSendsNoMoreOnceItIsCancelled(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	w := testkit.StartFakeWorker(t)
	etcd.Put("/jd/workers/default/"+w.Address, w.Address)
	keys := slices.Repeat([]string{"k"}, 100*maxUnconfirmed)
	ctx, cancel := context.WithCancel(t.Context())
	done := testkit.InBackground(func() error {
		_, err := InvalidateAll(ctx, registry.Borrow(etcd.Client), link.Options{App: "shop"}, keys)
		return err
	})

	end := w.Admit()
	end.ReadReport()
	cancel()
	reports := 1
	for e := end.Read(); e != nil; e = end.Read() {
		reports += len(e.GetKeys())
	}
	if err := testkit.Receive(t, done); !errors.Is(err, context.Canceled) || reports > maxUnconfirmed {
		t.Errorf("InvalidateAll = %v, after %d reports", err, reports)
	}
}

func TestInvalidateAllReturnsTheKeysThatWereNotConfirmed(t *testing.T) {
	t.Parallel()
	etcd, up := startWithOneWorkerDown(t)
	done := invalidator(t, etcd)("a", "b", "c", "d") // "b" and "d" belong to the worker that is down
	up.Serve()

	got := testkit.Receive(t, done)
	if !errors.Is(got.err, link.ErrUnconfirmed) || !slices.Equal(got.unconfirmed, []string{"b", "d"}) {
		t.Errorf("InvalidateAll = %q, %v", got.unconfirmed, got.err)
	}
}

func TestListKeysReturnsWhatItCanGet(t *testing.T) {
	t.Parallel()
	etcd, up := startWithOneWorkerDown(t)
	etcd.Put("/jd/hotkeys/shop/c", "1")
	etcd.Put("/jd/whiteList/shop", "d")

	var keys []KeyState
	done := testkit.InBackground(func() (err error) {
		keys, err = ListKeys(t.Context(), registry.Borrow(etcd.Client), link.Options{App: "shop"})
		return err
	})
	hot := func(key string) *proto.Key {
		return &proto.Key{Key: &key, Ttl: new(time.Minute.Milliseconds())}
	}
	up.Admit(hot("c"), hot("b"), hot("a"))
	testkit.ExpectError(t, testkit.Receive(t, done), "hot keys may be missing")

	var got []string
	for _, k := range keys {
		got = append(got, fmt.Sprint(k.Key, " ", k.State))
	}
	if want := []string{"a hot", "b hot", "d ignored", "c pinned"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
