package registry

import (
	"context"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
)

// NewLeaseID returns a random positive ID for a lease.
func NewLeaseID() int64 { return 1 + rand.Int64N(math.MaxInt64) }

// leaseSeconds rounds ttl up to whole seconds.
func leaseSeconds(ttl time.Duration) int64 {
	seconds := int64(ttl / time.Second)
	if ttl%time.Second > 0 {
		seconds++
	}
	return seconds
}

// grant ensures that a lease with this ID exists. Because the caller chooses the
// ID, a retry leaves no second lease behind.
func (r *Registry) grant(ctx context.Context, lease int64, ttl time.Duration) error {
	err := r.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		wanted := &etcdserverpb.LeaseGrantRequest{ID: lease, TTL: leaseSeconds(ttl)}
		leases := etcdserverpb.NewLeaseClient(client.ActiveConnection())
		_, err := leases.LeaseGrant(ctx, wanted, grpc.WaitForReady(true))
		return err
	})
	if errors.Is(err, rpctypes.ErrLeaseExist) {
		return nil
	}
	return err
}

// keepAlive renews a lease. The client's own KeepAliveOnce would spin, without
// a pause, for as long as etcd has no leader.
func (r *Registry) keepAlive(ctx context.Context, lease int64) error {
	return r.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		leases := etcdserverpb.NewLeaseClient(client.ActiveConnection())
		stream, err := leases.LeaseKeepAlive(ctx, grpc.WaitForReady(true))
		if err != nil {
			return connectionFailure(err)
		}

		err = stream.Send(&etcdserverpb.LeaseKeepAliveRequest{ID: lease})
		if err != nil && !errors.Is(err, io.EOF) { // After EOF, Recv tells why the stream ended.
			return err
		}
		reply, err := stream.Recv()
		if err != nil {
			return err
		}

		// Were the stream only canceled, etcd would count it as failed.
		_ = stream.CloseSend()
		_, _ = stream.Recv()
		if reply.TTL <= 0 {
			return rpctypes.ErrLeaseNotFound
		}
		return nil
	})
}

// revoke ends a lease, if there is one. It is for a process that is stopping,
// so it gives etcd two seconds, or half a second if there is no connection.
func (r *Registry) revoke(ctx context.Context, lease int64) error {
	client, err := r.connect()
	if err != nil {
		return err
	}
	timeouts := schedule{500 * time.Millisecond}
	if client.ActiveConnection().GetState() == connectivity.Ready {
		timeouts = slices.Repeat(timeouts, 4)
	}

	err = r.callOn(ctx, timeouts, func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.Revoke(ctx, clientv3.LeaseID(lease))
		return err
	})
	if errors.Is(err, rpctypes.ErrLeaseNotFound) {
		return nil
	}
	return err
}

// grantedTTL returns the time that a lease was granted for, or zero if the lease is gone.
func (r *Registry) grantedTTL(ctx context.Context, lease int64) (time.Duration, error) {
	reply, err := r.askAboutLease(ctx, lease)
	if err != nil {
		return 0, err
	}
	return time.Duration(reply.GrantedTTL) * time.Second, nil
}

// TimeLeft returns how long a lease has left, rounded down to seconds. It is negative if the lease is gone.
func (r *Registry) TimeLeft(ctx context.Context, lease int64) (time.Duration, error) {
	reply, err := r.askAboutLease(ctx, lease)
	if err != nil {
		return 0, err
	}
	return time.Duration(reply.TTL) * time.Second, nil
}

func (r *Registry) askAboutLease(ctx context.Context, lease int64) (reply *clientv3.LeaseTimeToLiveResponse, err error) {
	err = r.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		reply, err = client.TimeToLive(ctx, clientv3.LeaseID(lease))
		return err
	})
	return reply, err
}
