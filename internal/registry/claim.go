package registry

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	addressTTL        = 8 * time.Second
	renewAddressEvery = 2 * time.Second
)

var errTakenOver = errors.New("another process has taken the key over; " +
	"if both are to keep running, give each an --advertise address of its own")

// A Claim is a set of keys that vanish when their owner does. It belongs to one goroutine.
//
// A claim's first write of a key takes the key over from any predecessor. If the key is later found under
// another claim's lease, a successor has taken it over, and keeps it until the successor releases it.
type Claim struct {
	registry *Registry
	ttl      time.Duration
	lease    int64 // zero until the first is granted
	wanted   int64 // the ID that every lease must have, or zero for any
	// held has the lease under which each key was last written, or zero if no write of it has been confirmed.
	held map[string]int64
}

// NewClaim returns an empty claim whose keys outlive the last Renew by ttl.
func (r *Registry) NewClaim(ttl time.Duration) *Claim {
	return &Claim{registry: r, ttl: ttl, held: map[string]int64{}}
}

// Renew renews the lease and makes values the claim's exact set of keys, rewriting any that
// etcd has lost. If a successor holds some keys, Renew writes the others and returns an error.
func (c *Claim) Renew(ctx context.Context, values map[string]string) error {
	if err := c.renewLease(ctx); err != nil {
		return err
	}

	var takenOver error
	for key, value := range values {
		err := c.putIfChanged(ctx, key, value)
		if errors.Is(err, errTakenOver) {
			takenOver = err
		} else if err != nil {
			return err
		}
	}

	for key := range c.held {
		if _, wanted := values[key]; wanted {
			continue
		}
		if _, err := c.registry.doIfLeased(ctx, key, c.lease, clientv3.OpDelete(key)); err != nil {
			return err
		}
		delete(c.held, key)
	}
	return takenOver
}

// putIfChanged writes the key, unless it already has this value under the claim's lease, or a successor holds it.
func (c *Claim) putIfChanged(ctx context.Context, key, value string) error {
	lastLease := c.held[key]
	c.held[key] = lastLease // A write that fails may still have taken effect.

	put := clientv3.OpPut(key, value, clientv3.WithLease(clientv3.LeaseID(c.lease)))
	for done := false; !done; {
		stored, err := c.registry.lookUp(ctx, key)
		if err != nil {
			return err
		}
		holder := stored.GetLease() // zero if the key is absent
		if holder == c.lease && string(stored.Value) == value {
			break
		}

		heldByAnother := holder != 0 && holder != c.lease && holder != lastLease
		if heldByAnother && lastLease != 0 {
			return errTakenOver
		}
		if done, err = c.registry.doIfLeased(ctx, key, holder, put); err != nil {
			return err
		}
	}
	c.held[key] = c.lease
	return nil
}

func (c *Claim) renewLease(ctx context.Context) error {
	if c.lease != 0 {
		err := c.registry.keepAlive(ctx, c.lease)
		var refusal rpctypes.EtcdError
		if !errors.As(err, &refusal) {
			return err
		}
		// etcd refused the renewal. Whatever the reason, move the keys to a new lease.
	}

	lease := cmp.Or(c.wanted, NewLeaseID())
	if err := c.registry.grant(ctx, lease, c.ttl); err != nil {
		return err
	}
	c.lease = lease
	return nil
}

// Release removes the claim's keys, except those that a successor has taken
// over. If etcd does not answer within two seconds, the lease is left to run out.
func (c *Claim) Release() error {
	if c.lease == 0 {
		return nil
	}
	return c.registry.revoke(context.Background(), c.lease)
}

// Advertise keeps address under key until ctx ends, and then removes the key. After each
// renewal it calls listed with whether the key is known to be in etcd. A nonzero lease
// is the ID of the key's lease, and is granted again whenever etcd loses the lease.
func (r *Registry) Advertise(
	ctx context.Context, key, address string, lease int64, log *slog.Logger, listed func(bool),
) {
	claim := r.NewClaim(addressTTL)
	claim.wanted = lease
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
