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
	held, err := r.read(ctx, sources)
	if err != nil {
		return nil, err
	}

	r.setEnds(ctx, held.entries)
	now := time.Now()
	return slices.DeleteFunc(held.entries, func(e Entry) bool { return e.isOverdue(now) }), nil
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

// A snapshot is all that etcd held of some sources at one revision.
type snapshot struct {
	entries []Entry
	header  *etcdserverpb.ResponseHeader
}

// newSnapshot takes a reply that begins with one get for each source.
func newSnapshot(sources []Source, reply *clientv3.TxnResponse) *snapshot {
	held := &snapshot{header: reply.Header}
	for i, source := range sources {
		for _, kv := range reply.Responses[i].GetResponseRange().Kvs {
			held.entries = append(held.entries, source.entry(kv))
		}
	}
	return held
}

// read returns all that etcd holds of the sources.
func (r *Registry) read(ctx context.Context, sources []Source) (*snapshot, error) {
	gets := make([]clientv3.Op, len(sources))
	for i, s := range sources {
		gets[i] = s.get()
	}
	reply, err := r.getIf(ctx, nil, gets)
	if err != nil {
		return nil, err
	}
	return newSnapshot(sources, reply), nil
}

// getIf makes the gets at one revision, if the conditions hold.
func (r *Registry) getIf(
	ctx context.Context, conditions []clientv3.Cmp, gets []clientv3.Op,
) (reply *clientv3.TxnResponse, err error) {
	err = r.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		reply, err = client.Txn(ctx).If(conditions...).Then(gets...).Commit()
		return err
	})
	return reply, err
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
