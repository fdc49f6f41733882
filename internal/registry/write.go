package registry

import (
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// ErrChanged means that someone else changed a value after it was read.
var ErrChanged = errors.New("someone else has changed it meanwhile")

// Get returns the entry of a kind that has no names. If there is none, it is Deleted and at revision 0.
func (r *Registry) Get(ctx context.Context, kind Kind, scope string) (Entry, error) {
	if err := CheckApp(scope); err != nil {
		return Entry{}, err
	}
	entries, err := r.Read(ctx, kind.Of(scope))
	if err != nil || len(entries) == 0 {
		return Entry{Kind: kind, Scope: scope, Deleted: true}, err
	}
	return entries[0], nil
}

// Replace writes value in place of old, or deletes old if value is empty, and
// returns etcd's new revision. It returns ErrChanged if old is out of date.
func (r *Registry) Replace(ctx context.Context, old Entry, value string) (revision int64, err error) {
	key := old.Kind.Key(old.Scope, old.Name)
	change := clientv3.OpPut(key, value)
	if value == "" {
		change = clientv3.OpDelete(key)
	}
	unchanged := clientv3.Compare(clientv3.ModRevision(key), "=", old.Revision)

	var reply *clientv3.TxnResponse
	attempts := 0
	err = r.call(ctx, func(ctx context.Context, client *clientv3.Client) (err error) {
		attempts++
		reply, err = client.Txn(ctx).If(unchanged).Then(change).Else(clientv3.OpGet(key)).Commit()
		return err
	})
	if err != nil {
		return 0, err
	}
	if reply.Succeeded {
		return reply.Header.Revision, nil
	}

	// The conflicting write may be our own earlier attempt, whose answer was lost.
	stored := reply.Responses[0].GetResponseRange().Kvs
	switch {
	case attempts > 1 && len(stored) == 0 && value == "":
		return reply.Header.Revision, nil
	case attempts > 1 && len(stored) > 0 && string(stored[0].Value) == value:
		return stored[0].ModRevision, nil
	default:
		return reply.Header.Revision, ErrChanged
	}
}

// edit applies change to a stored value, and retries after a concurrent write.
func (r *Registry) edit(ctx context.Context, kind Kind, scope string, change func(string) (string, error)) error {
	for {
		old, err := r.Get(ctx, kind, scope)
		if err != nil {
			return err
		}
		value, err := change(old.Value)
		if err != nil {
			return err
		}
		if value == old.Value {
			return nil
		}

		_, err = r.Replace(ctx, old, value)
		if errors.Is(err, ErrChanged) {
			continue
		}
		return err
	}
}

// Put writes a key that etcd removes after ttl, rounded up to seconds, or never if ttl is zero.
func (r *Registry) Put(ctx context.Context, key, value string, ttl time.Duration) error {
	if ttl <= 0 {
		return r.put(ctx, key, value, 0)
	}
	return r.putLeased(ctx, key, ttl, func() (string, int64) { return value, NewLeaseID() })
}

// A leasedValue returns a value to write, and the ID for its lease.
type leasedValue func() (value string, lease int64)

// putLeased writes a key under a lease of its own.
func (r *Registry) putLeased(ctx context.Context, key string, ttl time.Duration, next leasedValue) error {
	return r.writeLeased(ctx, ttl, next, func(value string, lease int64) error { return r.put(ctx, key, value, lease) })
}

// writeLeased grants a lease and calls write. A short lease can expire while etcd
// elects a leader, so it may call next again and retry with a new lease.
func (r *Registry) writeLeased(
	ctx context.Context, ttl time.Duration, next leasedValue, write func(value string, lease int64) error,
) (err error) {
	const maxLeases = 3
	for range maxLeases {
		value, lease := next()
		if err := r.grant(ctx, lease, ttl); err != nil {
			return err
		}
		err = write(value, lease)
		if !errors.Is(err, rpctypes.ErrLeaseNotFound) {
			break
		}
	}
	return err
}

func (r *Registry) put(ctx context.Context, key, value string, lease int64) error {
	return r.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.Put(ctx, key, value, clientv3.WithLease(clientv3.LeaseID(lease)))
		return err
	})
}

// doIfLeased makes a change only if key is under this lease, and says whether it was.
// Lease zero stands for a key that has none, or is absent.
func (r *Registry) doIfLeased(ctx context.Context, key string, lease int64, change clientv3.Op) (done bool, err error) {
	underLease := clientv3.Compare(clientv3.LeaseValue(key), "=", lease)
	err = r.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		reply, err := client.Txn(ctx).If(underLease).Then(change).Commit()
		if err != nil {
			return err
		}
		done = reply.Succeeded
		return nil
	})
	return done, err
}

// delete removes a key, and says whether there was one.
func (r *Registry) delete(ctx context.Context, key string) (existed bool, err error) {
	// An attempt can delete the key and lose its answer, so only looking first can tell.
	before, err := r.lookUp(ctx, key)
	if err != nil {
		return false, err
	}

	attempts := 0
	err = r.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		attempts++
		reply, err := client.Delete(ctx, key)
		if err != nil {
			return err
		}
		existed = reply.Deleted > 0 || (attempts > 1 && before != nil)
		return nil
	})
	return existed, err
}

// discard is delete for a caller that need not know whether there was a key.
func (r *Registry) discard(ctx context.Context, key string) error {
	return r.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.Delete(ctx, key)
		return err
	})
}
