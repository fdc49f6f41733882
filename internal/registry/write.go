package registry

import (
	"context"
	"errors"
	"time"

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

	err = r.do(ctx, func(ctx context.Context, client *clientv3.Client) error {
		reply, err := client.Txn(ctx).If(unchanged).Then(change).Commit()
		if err != nil {
			return err
		}
		revision = reply.Header.Revision
		if !reply.Succeeded {
			return ErrChanged
		}
		return nil
	})
	return revision, err
}

// edit applies change to a value, again if someone else gets in between.
func (r *Registry) edit(
	ctx context.Context, kind Kind, scope string, change func(string) (string, error),
) (changed bool, err error) {
	for {
		old, err := r.Get(ctx, kind, scope)
		if err != nil {
			return false, err
		}
		value, err := change(old.Value)
		if err != nil {
			return false, err
		}
		if value == old.Value {
			return false, nil
		}

		_, err = r.Replace(ctx, old, value)
		if errors.Is(err, ErrChanged) {
			continue
		}
		return err == nil, err
	}
}

// Put writes a key that etcd removes after ttl, rounded up to seconds, or never if ttl is zero.
func (r *Registry) Put(ctx context.Context, key, value string, ttl time.Duration) error {
	return r.do(ctx, func(ctx context.Context, client *clientv3.Client) error {
		lease := clientv3.NoLease
		if ttl > 0 {
			seconds := int64((ttl + time.Second - 1) / time.Second)
			granted, err := client.Grant(ctx, seconds)
			if err != nil {
				return err
			}
			lease = granted.ID
		}
		_, err := client.Put(ctx, key, value, clientv3.WithLease(lease))
		return err
	})
}

func (r *Registry) delete(ctx context.Context, key string) (existed bool, err error) {
	err = r.do(ctx, func(ctx context.Context, client *clientv3.Client) error {
		reply, err := client.Delete(ctx, key)
		if err != nil {
			return err
		}
		existed = reply.Deleted > 0
		return nil
	})
	return existed, err
}
