package bench

import (
	"bytes"
	"context"
	"fmt"

	"github.com/hotkey/hotkey/proto"
)

// maxConfirmations is how many pushed markers a pool holds until they are awaited.
const maxConfirmations = 16

// A pool is one app's connections to one worker.
type pool struct {
	conns     []*conn
	markers   int           // how many were sent
	confirmed chan struct{} // has a value for each marker that was pushed
}

// connect opens n connections until the run ends. onPush, if set, is told of
// each push once, except those of markers and probes.
func (r *run) connect(ctx context.Context, worker, app string, n int, onPush func(*proto.Record)) (*pool, error) {
	p := &pool{confirmed: make(chan struct{}, maxConfirmations)}
	handlePush := func(record *proto.Record) {
		if bytes.HasPrefix(record.Key, []byte(markerPrefix)) {
			trySend(p.confirmed, struct{}{})
		} else if onPush != nil && !bytes.HasPrefix(record.Key, []byte(probePrefix)) {
			onPush(record)
		}
	}

	for i := range n {
		// Every connection gets the same pushes, so only the first looks at them.
		var handler func(*proto.Record)
		if i == 0 {
			handler = handlePush
		}
		c, err := dial(ctx, worker, app, handler)
		if err != nil {
			return nil, err
		}
		r.atEnd(c.close)
		p.conns = append(p.conns, c)
	}
	return p, nil
}

// sendMarkers sends a new marker on every connection, behind all that was sent or added.
func sendMarkers(pools []*pool) error {
	for _, p := range pools {
		p.markers++
		marker := fmt.Sprint(markerPrefix, p.markers)
		for _, c := range p.conns {
			if err := c.report(marker); err != nil {
				return err
			}
		}
	}
	return nil
}

// awaitMarkers waits for the push of each pool's oldest unconfirmed marker.
func awaitMarkers(pools []*pool) error {
	for _, p := range pools {
		if _, err := await(p.conns[0], p.confirmed); err != nil {
			return err
		}
	}
	return nil
}

// flush returns once the workers have read all that was sent or added.
func flush(pools []*pool) error {
	if err := sendMarkers(pools); err != nil {
		return err
	}
	return awaitMarkers(pools)
}
