package link

import (
	"context"
	"errors"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// Removal returns the frame that cools a key or, with invalidate, only drops
// its values. JD's workers do not know the difference, and cool it either way.
func Removal(app, key string, invalidate bool) ([]byte, error) {
	batch := proto.NewBatch(proto.Type_REPORT, app)
	batch.Add(&proto.Record{
		Key:        []byte(proto.EscapeKey(key)),
		App:        []byte(app),
		Time:       time.Now().UnixMilli(),
		Count:      1,
		Remove:     true,
		Invalidate: invalidate,
	})
	return batch.Take(), proto.CheckKey(key)
}

// Invalidate hands one invalidation to the key's worker, or to the next that
// answers, for a caller that keeps no connections.
func Invalidate(ctx context.Context, r *registry.Registry, o Options, key string) error {
	frame, err := Removal(o.App, key, true)
	if err != nil {
		return err
	}
	if err := r.CheckMatched(ctx, o.App, key); err != nil {
		return err
	}
	workers, err := r.Serving(ctx, o.App)
	if err != nil {
		return err
	}

	owner := proto.Shard(proto.EscapeKey(key), len(workers))
	var failures []error
	for i := range workers {
		address := workers[(owner+i)%len(workers)]
		conn, err := Dial(ctx, address, o)
		if err != nil {
			failures = append(failures, err)
			continue
		}
		err = conn.Deliver(ctx, frame)
		conn.Close()
		return err
	}
	return errors.Join(failures...)
}
