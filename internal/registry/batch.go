package registry

import (
	"context"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// MaxBatch is how many keys one transaction may change: the default of etcd's --max-txn-ops.
// A full batch of the longest keys is a third of etcd's default request size limit.
const MaxBatch = 128

// PinBatch is Pin for up to MaxBatch distinct keys, of which it pins all or none. It leaves
// it to the caller to check them against the rules.
//
// The keys share a timestamp and a lease, which is safe because no one revokes a pin's lease. Each
// batch needs a new timestamp, as readers blame a wrong clock for one older than maxStampAge.
func (r *Registry) PinBatch(ctx context.Context, app string, keys []string, ttl time.Duration) error {
	if ttl <= 0 {
		return r.putPins(ctx, app, keys, formatStamp(time.Now()), 0)
	}
	write := func(value string, lease int64) error { return r.putPins(ctx, app, keys, value, lease) }
	return r.writeLeased(ctx, ttl, nextPin(ttl), write)
}

// UnpinBatch deletes the pins, if any, of up to MaxBatch distinct keys at once.
func (r *Registry) UnpinBatch(ctx context.Context, app string, keys []string) error {
	deletions := make([]clientv3.Op, len(keys))
	for i, key := range keys {
		deletions[i] = clientv3.OpDelete(Pins.Key(app, key))
	}
	return r.commit(ctx, deletions)
}

// RemoveBatch is Remove for up to MaxBatch distinct keys.
func (r *Registry) RemoveBatch(ctx context.Context, app string, keys []string) error {
	next := func() (string, int64) { return removalMark, NewLeaseID() }
	write := func(value string, lease int64) error { return r.putPins(ctx, app, keys, value, lease) }
	if err := r.writeLeased(ctx, time.Second, next, write); err != nil {
		return err
	}
	return r.UnpinBatch(ctx, app, keys)
}

func (r *Registry) putPins(ctx context.Context, app string, keys []string, value string, lease int64) error {
	puts := make([]clientv3.Op, len(keys))
	for i, key := range keys {
		puts[i] = clientv3.OpPut(Pins.Key(app, key), value, clientv3.WithLease(clientv3.LeaseID(lease)))
	}
	return r.commit(ctx, puts)
}

func (r *Registry) commit(ctx context.Context, changes []clientv3.Op) error {
	return r.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.Txn(ctx).Then(changes...).Commit()
		return err
	})
}
