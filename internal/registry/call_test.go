package registry

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"

	"github.com/hotkey/hotkey/internal/testkit"
)

// openLossy returns a Registry whose first call of a method takes effect, but
// is reported as failed. Before that report, meanwhile runs.
func openLossy(t *testing.T, etcd *testkit.Etcd, method string, meanwhile func()) *Registry {
	var lost atomic.Bool
	lose := func(
		ctx context.Context, called string, request, reply any,
		conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
	) error {
		err := invoke(ctx, called, request, reply, conn, options...)
		if called != method || lost.Swap(true) {
			return err
		}
		meanwhile()
		return rpctypes.ErrGRPCTimeoutDueToLeaderFail
	}
	t.Cleanup(func() {
		if !lost.Load() {
			t.Errorf("%s was never called", method)
		}
	})

	config := etcd.Config()
	config.DialOptions = []grpc.DialOption{grpc.WithChainUnaryInterceptor(lose)}
	return open(t, config)
}

func TestReplaceKnowsItsOwnLostAttempt(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	stored := func() Entry {
		e, err := Borrow(etcd.Client).Get(t.Context(), Rules, "shop")
		testkit.Must(t, err)
		return e
	}
	replace := func(old Entry, value string) (int64, error) {
		r := openLossy(t, etcd, etcdserverpb.KV_Txn_FullMethodName, func() { etcd.Put("/other", "") })
		return r.Replace(t.Context(), old, value)
	}

	absent := stored()
	revision, err := replace(absent, "mine")
	testkit.Must(t, err)
	if now := stored(); now.Value != "mine" || now.Revision != revision {
		t.Errorf("Replace returned revision %d, and etcd holds %+v", revision, now)
	}

	if _, err := replace(absent, "out of date"); !errors.Is(err, ErrChanged) {
		t.Errorf("replacing an old value returned %v", err)
	}

	_, err = replace(stored(), "")
	if err != nil || !stored().Deleted {
		t.Errorf("deleting returned %v, and etcd holds %+v", err, stored())
	}
}

func TestUnpinKnowsItsOwnLostAttempt(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/hotkeys/shop/k", "1")
	for _, want := range []bool{true, false} {
		r := openLossy(t, etcd, etcdserverpb.KV_DeleteRange_FullMethodName, func() {})
		existed, err := r.Unpin(t.Context(), "shop", "k")
		testkit.Must(t, err)
		if existed != want {
			t.Errorf("Unpin returned %v, want %v", existed, want)
		}
	}
}

func leaseIDs(t *testing.T, etcd *testkit.Etcd) (ids []clientv3.LeaseID) {
	reply, err := etcd.Client.Leases(t.Context())
	testkit.Must(t, err)
	for _, lease := range reply.Leases {
		ids = append(ids, lease.ID)
	}
	return ids
}

func TestPinOutlastsTheLossOfItsLease(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", `[{"key":"*","interval":1,"threshold":1,"duration":1}]`)
	r := openLossy(t, etcd, etcdserverpb.KV_Put_FullMethodName, func() {
		_, err := etcd.Client.Revoke(t.Context(), leaseIDs(t, etcd)[0])
		testkit.Must(t, err)
	})

	start := time.Now().Truncate(time.Millisecond)
	testkit.Must(t, r.Pin(t.Context(), "shop", "k", time.Hour))
	pins, err := r.Read(t.Context(), Pins.Of("shop"))
	testkit.Must(t, err)
	if len(pins) != 1 {
		t.Fatalf("the pins are %v", pins)
	}
	began := pins[0].End.Add(-time.Hour)
	if began.Before(start) || began.After(time.Now()) {
		t.Errorf("a pin for an hour from %v ends at %v", start, pins[0].End)
	}
}

func TestAListingKeepsItsLeaseID(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	r := openLossy(t, etcd, etcdserverpb.Lease_LeaseGrant_FullMethodName, func() {})
	lease := NewLeaseID()
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	running.Go(func() {
		r.Advertise(ctx, Workers.Key("default", "w"), "w:1", lease, slog.New(slog.DiscardHandler), func(bool) {})
	})

	listed := func() bool {
		entries, err := Borrow(etcd.Client).Read(t.Context(), Workers.All())
		testkit.Must(t, err)
		return len(entries) == 1 && entries[0].Lease == lease
	}
	testkit.Eventually(t, "the worker is listed under its lease", listed)
	_, err := etcd.Client.Revoke(t.Context(), clientv3.LeaseID(lease))
	testkit.Must(t, err)
	testkit.Eventually(t, "it is listed under the same lease again", listed)

	if ids := leaseIDs(t, etcd); len(ids) != 1 {
		t.Errorf("etcd holds the leases %v, want only one", ids)
	}
}
