package registry

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"math/rand/v2"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

const (
	addressTTL        = 8 * time.Second
	renewAddressEvery = 2 * time.Second
)

// NewLeaseID returns a random positive ID for a lease.
func NewLeaseID() int64 { return 1 + rand.Int64N(math.MaxInt64) }

// A Claim is a set of keys that vanish when their owner does. It belongs to one goroutine.
type Claim struct {
	registry *Registry
	ttl      time.Duration
	lease    clientv3.LeaseID
	wanted   clientv3.LeaseID // the ID that every lease must have, if any
	held     map[string]bool
}

// NewClaim returns an empty claim whose keys outlive the last Renew by ttl.
func (r *Registry) NewClaim(ttl time.Duration) *Claim {
	return &Claim{registry: r, ttl: ttl, held: map[string]bool{}}
}

// Renew makes these the claim's keys, whatever etcd has lost since the last time.
func (c *Claim) Renew(ctx context.Context, values map[string]string) error {
	if err := c.registry.do(ctx, c.renewLease); err != nil {
		return err
	}

	// One key a transaction: Java reads only the first event of a watch response.
	for key, value := range values {
		c.held[key] = true
		if err := c.putIfChanged(ctx, key, value); err != nil {
			return err
		}
	}

	for key := range c.held {
		if _, wanted := values[key]; wanted {
			continue
		}
		if _, err := c.registry.delete(ctx, key); err != nil {
			return err
		}
		delete(c.held, key)
	}
	return nil
}

// putIfChanged writes the key, unless it already has this value under the claim's lease.
func (c *Claim) putIfChanged(ctx context.Context, key, value string) error {
	return c.registry.do(ctx, func(ctx context.Context, client *clientv3.Client) error {
		reply, err := client.Get(ctx, key)
		if err != nil {
			return err
		}
		if len(reply.Kvs) > 0 {
			stored := reply.Kvs[0]
			if stored.Lease == int64(c.lease) && string(stored.Value) == value {
				return nil
			}
		}
		_, err = client.Put(ctx, key, value, clientv3.WithLease(c.lease))
		return err
	})
}

func (c *Claim) renewLease(ctx context.Context, client *clientv3.Client) error {
	if c.lease != clientv3.NoLease {
		_, err := client.KeepAliveOnce(ctx, c.lease)
		if err == nil || ctx.Err() != nil {
			return err
		}
		// Whatever etcd has against this lease, a new one takes over the keys.
	}

	request := &etcdserverpb.LeaseGrantRequest{ID: int64(c.wanted), TTL: int64(c.ttl / time.Second)}
	granted, err := clientv3.RetryLeaseClient(client).LeaseGrant(ctx, request, grpc.WaitForReady(true))
	err = clientv3.ContextError(ctx, err)
	if errors.Is(err, rpctypes.ErrLeaseExist) {
		c.lease = c.wanted
		return nil
	}
	if err != nil {
		return err
	}
	c.lease = clientv3.LeaseID(granted.ID)
	return nil
}

// Release removes the claim's keys, except those that a successor has taken
// over. If etcd does not answer within a second, the lease is left to run out.
func (c *Claim) Release() error {
	if c.lease == clientv3.NoLease {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	return c.registry.do(ctx, func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.Revoke(ctx, c.lease)
		if errors.Is(err, rpctypes.ErrLeaseNotFound) {
			return nil
		}
		return err
	})
}

// Advertise keeps address under key until ctx ends, and then removes it. It
// tells listed, after each attempt, whether the key is known to be there.
// Unless lease is zero, it is the ID of the key's lease, however often etcd loses that.
func (r *Registry) Advertise(
	ctx context.Context, key, address string, lease int64, log *slog.Logger, listed func(bool),
) {
	claim := r.NewClaim(addressTTL)
	claim.wanted = clientv3.LeaseID(lease)
	firstAttempt := true
	wasListed := false
	for {
		err := claim.Renew(ctx, map[string]string{key: address})
		if ctx.Err() == nil {
			isListed := err == nil
			switch {
			case isListed && !wasListed:
				log.Info("registered in etcd", "key", key)
			case !isListed && (wasListed || firstAttempt):
				log.Warn("cannot register in etcd; trying on", "key", key, "error", err)
			}
			listed(isListed)
			wasListed = isListed
		}
		firstAttempt = false

		select {
		case <-time.After(renewAddressEvery):
		case <-ctx.Done():
			listed(false)
			if err := claim.Release(); err != nil {
				log.Warn("cannot leave etcd; the lease will run out", "key", key, "error", err)
			}
			return
		}
	}
}
