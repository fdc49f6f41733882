package registry

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	addressTTL   = 8 * time.Second
	addressRenew = 2 * time.Second
)

// A Claim is a set of keys that vanish when their owner does. It belongs to one goroutine.
type Claim struct {
	registry *Registry
	ttl      time.Duration
	lease    clientv3.LeaseID
	held     map[string]bool
}

// NewClaim returns an empty claim whose keys outlive the last Renew by ttl.
func (r *Registry) NewClaim(ttl time.Duration) *Claim {
	return &Claim{registry: r, ttl: ttl, held: map[string]bool{}}
}

// Renew makes these the claim's keys, whatever etcd has lost since the last time.
func (c *Claim) Renew(ctx context.Context, values map[string]string) error {
	if err := c.registry.do(ctx, c.keepLease); err != nil {
		return err
	}
	// One key a transaction: Java reads only the first event of a watch response.
	for key, value := range values {
		c.held[key] = true
		if err := c.registry.do(ctx, func(ctx context.Context, client *clientv3.Client) error {
			reply, err := client.Get(ctx, key)
			if err == nil && (len(reply.Kvs) == 0 || reply.Kvs[0].Lease != int64(c.lease) || string(reply.Kvs[0].Value) != value) {
				_, err = client.Put(ctx, key, value, clientv3.WithLease(c.lease))
			}
			return err
		}); err != nil {
			return err
		}
	}
	for key := range c.held {
		if _, wanted := values[key]; !wanted {
			if _, err := c.registry.delete(ctx, key); err != nil {
				return err
			}
			delete(c.held, key)
		}
	}
	return nil
}

func (c *Claim) keepLease(ctx context.Context, client *clientv3.Client) error {
	if c.lease != clientv3.NoLease {
		_, err := client.KeepAliveOnce(ctx, c.lease)
		if err == nil || ctx.Err() != nil {
			return err
		}
		// Whatever etcd has against this lease, a new one takes over the keys.
	}
	granted, err := client.Grant(ctx, int64(c.ttl/time.Second))
	if err == nil {
		c.lease = granted.ID
	}
	return err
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
		if _, err := client.Revoke(ctx, c.lease); !errors.Is(err, rpctypes.ErrLeaseNotFound) {
			return err
		}
		return nil
	})
}

// Advertise keeps address under key until ctx ends, and then removes it. It
// tells listed, after each attempt, whether the key is known to be there.
func (r *Registry) Advertise(ctx context.Context, key, address string, log *slog.Logger, listed func(bool)) {
	claim := r.NewClaim(addressTTL)
	for first, wasListed := true, false; ; first = false {
		err := claim.Renew(ctx, map[string]string{key: address})
		if ctx.Err() == nil {
			if err != nil && (wasListed || first) {
				log.Warn("cannot register in etcd; trying on", "key", key, "error", err)
			} else if err == nil && !wasListed {
				log.Info("registered in etcd", "key", key)
			}
			wasListed = err == nil
			listed(wasListed)
		}
		select {
		case <-time.After(addressRenew):
		case <-ctx.Done():
			listed(false)
			if err := claim.Release(); err != nil {
				log.Warn("cannot leave etcd; the lease will run out", "key", key, "error", err)
			}
			return
		}
	}
}
