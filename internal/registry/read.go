package registry

import (
	"context"
	"slices"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// Read spends at most this long asking etcd for the TTLs of pins.
const askForEndsTimeout = 2 * time.Second

// Read returns the sources' entries as of one moment, in order of source and
// key. It leaves out the pins that have ended, though etcd may still hold them.
func (r *Registry) Read(ctx context.Context, sources ...Source) ([]Entry, error) {
	entries, _, err := r.read(ctx, sources)
	if err != nil {
		return nil, err
	}

	r.setEnds(ctx, entries)
	now := time.Now()
	return slices.DeleteFunc(entries, func(e Entry) bool { return e.isOverdue(now) }), nil
}

// setEnds fills in End for the pins whose TTL can be learned within askForEndsTimeout.
func (r *Registry) setEnds(ctx context.Context, entries []Entry) {
	ctx, cancel := context.WithTimeout(ctx, askForEndsTimeout)
	defer cancel()

	granted := map[int64]time.Duration{}
	for i, e := range entries {
		start, ttl := e.pinTime(time.Now(), false)
		if start.IsZero() {
			continue
		}
		if ttl == 0 {
			ttl = granted[e.Lease]
		}
		if ttl == 0 && ctx.Err() == nil {
			ttl, _ = r.grantedTTL(ctx, e.Lease) // Without an answer, the pin counts for as long as etcd holds it.
			granted[e.Lease] = ttl
		}
		if ttl > 0 {
			entries[i].End = start.Add(ttl)
		}
	}
}

// read returns all that etcd holds of the sources.
func (r *Registry) read(ctx context.Context, sources []Source) ([]Entry, *etcdserverpb.ResponseHeader, error) {
	var reply *clientv3.TxnResponse
	err := r.call(ctx, func(ctx context.Context, client *clientv3.Client) (err error) {
		gets := make([]clientv3.Op, len(sources))
		for i, s := range sources {
			key, options := s.keyRange()
			gets[i] = clientv3.OpGet(key, options...)
		}
		reply, err = client.Txn(ctx).Then(gets...).Commit()
		return err
	})
	if err != nil {
		return nil, nil, err
	}

	var entries []Entry
	for i, response := range reply.Responses {
		for _, kv := range response.GetResponseRange().Kvs {
			entries = append(entries, sources[i].entry(kv))
		}
	}
	return entries, reply.Header, nil
}

// lookUp returns a key as it is stored, or nil if there is none.
func (r *Registry) lookUp(ctx context.Context, key string) (stored *mvccpb.KeyValue, err error) {
	err = r.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		reply, err := client.Get(ctx, key)
		if err != nil {
			return err
		}
		if len(reply.Kvs) > 0 {
			stored = reply.Kvs[0]
		}
		return nil
	})
	return stored, err
}
