package registry

import (
	"context"
	"errors"
	"maps"
	"sync"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"

	"github.com/hotkey/hotkey/internal/testkit"
)

func expectKeys(t *testing.T, etcd *testkit.Etcd, want map[string]string) {
	t.Helper()
	if got := etcd.List("/"); !maps.Equal(got, want) {
		t.Errorf("etcd holds %v, want %v", got, want)
	}
}

// startSuccession returns a claim that has written /a and /b, and a successor that has taken /a over.
func startSuccession(t *testing.T) (etcd *testkit.Etcd, first, successor *Claim) {
	t.Helper()
	etcd = testkit.StartEtcd(t)
	r := open(t, etcd.Config())
	first, successor = r.NewClaim(time.Minute), r.NewClaim(time.Minute)
	testkit.Must(t, first.Renew(t.Context(), map[string]string{"/a": "first", "/b": "first"}))
	testkit.Must(t, successor.Renew(t.Context(), map[string]string{"/a": "successor"}))
	return etcd, first, successor
}

func TestRenewDeletesOnlyTheClaimsOwnKeys(t *testing.T) {
	t.Parallel()
	etcd, first, _ := startSuccession(t)
	testkit.Must(t, first.Renew(t.Context(), nil))
	expectKeys(t, etcd, map[string]string{"/a": "successor"})
}

func TestRenewTakesNoKeyBackForReleaseToDelete(t *testing.T) {
	t.Parallel()
	etcd, first, _ := startSuccession(t)
	err := first.Renew(t.Context(), map[string]string{"/a": "again", "/b": "again"})
	if !errors.Is(err, errTakenOver) {
		t.Errorf("Renew returned %v", err)
	}
	expectKeys(t, etcd, map[string]string{"/a": "successor", "/b": "again"})

	testkit.Must(t, first.Release())
	expectKeys(t, etcd, map[string]string{"/a": "successor"})
}

func TestAClaimGetsItsKeysBackOnceNoOneElseHoldsThem(t *testing.T) {
	t.Parallel()
	etcd, first, successor := startSuccession(t)
	testkit.Must(t, successor.Release())
	etcd.Put("/b", "without a lease")

	values := map[string]string{"/a": "first", "/b": "first"}
	testkit.Must(t, first.Renew(t.Context(), values))
	expectKeys(t, etcd, values)
}

func TestASuccessorThatComesBetweenAReadAndAWriteKeepsItsKey(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	afterRead := func() {}
	interrupt := func(
		ctx context.Context, method string, request, reply any,
		conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
	) error {
		err := invoke(ctx, method, request, reply, conn, options...)
		if method == etcdserverpb.KV_Range_FullMethodName {
			afterRead()
		}
		return err
	}
	config := clientv3.Config{
		Endpoints:   []string{etcd.URL},
		DialOptions: []grpc.DialOption{grpc.WithChainUnaryInterceptor(interrupt)},
	}
	first := open(t, config).NewClaim(time.Minute)
	testkit.Must(t, first.Renew(t.Context(), map[string]string{"/a": "first"}))

	afterRead = sync.OnceFunc(func() {
		successor := Borrow(etcd.Client).NewClaim(time.Minute)
		testkit.Must(t, successor.Renew(t.Context(), map[string]string{"/a": "successor"}))
	})
	if err := first.Renew(t.Context(), map[string]string{"/a": "again"}); !errors.Is(err, errTakenOver) {
		t.Errorf("Renew returned %v", err)
	}
	expectKeys(t, etcd, map[string]string{"/a": "successor"})
}

func TestRenewKnowsItsOwnLostAttempt(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	claim := openLossy(t, etcd, etcdserverpb.KV_Txn_FullMethodName, func() {}).NewClaim(time.Minute)
	values := map[string]string{"/a": "1"}
	testkit.Must(t, claim.Renew(t.Context(), values))
	expectKeys(t, etcd, values)
}
