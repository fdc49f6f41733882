package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hotkey/hotkey/proto"
)

const fanoutPrefix = probePrefix + "/"

// FanoutOptions describe a stream of new hot keys. All are required.
type FanoutOptions struct {
	Connections int
	Rate        int // keys a second
	Duration    time.Duration
}

// A FanoutResult counts deliveries: one key to one connection.
type FanoutResult struct {
	Deliveries Throughput `json:"deliveries"`
	// Lag runs from the sending of the last key until every connection has every key.
	LagMillis float64 `json:"lag_ms"`
}

// Fanout has the first worker push a stream of keys to many connections.
func (t Target) Fanout(ctx context.Context, o FanoutOptions) (result FanoutResult, err error) {
	keys := int(float64(o.Rate) * o.Duration.Seconds())
	if o.Connections < 1 || o.Rate < 1 || keys < 1 {
		return result, errors.New("connections, rate and duration must be positive")
	}
	r, err := t.begin(ctx, 1, nil, 1)
	if err != nil {
		return result, err
	}
	defer r.end()

	t.progress("fanout: connecting")
	complete := make(chan struct{}, o.Connections)
	conns := make([]*conn, o.Connections)
	for i := range conns {
		conns[i], err = dial(ctx, r.Workers[0], r.apps[0], countDeliveries(keys, complete))
		if err != nil {
			return result, err
		}
		r.atEnd(conns[i].close)
	}
	sender := conns[len(conns)-1]

	result.Deliveries, err = measure(t.PID, func() (int64, error) {
		lastSent, err := t.sendHotKeys(ctx, sender, keys, o.Rate)
		if err != nil {
			return 0, err
		}
		for range conns {
			if _, err := await(sender, complete); err != nil {
				return 0, err
			}
		}
		result.LagMillis = millis(time.Since(lastSent))
		return int64(keys) * int64(o.Connections), nil
	})
	return result, err
}

// countDeliveries returns a push handler for one connection, which sends on complete when it has all keys.
func countDeliveries(keys int, complete chan<- struct{}) func(*proto.Record) {
	delivered := 0
	return func(push *proto.Record) {
		if !bytes.HasPrefix(push.Key, []byte(fanoutPrefix)) {
			return
		}
		delivered++
		if delivered == keys {
			complete <- struct{}{}
		}
	}
}

// sendHotKeys reports new keys that turn hot at once, rate of them a second.
func (t Target) sendHotKeys(ctx context.Context, c *conn, keys, rate int) (lastSent time.Time, err error) {
	start := time.Now()
	for i := range keys {
		if i%rate == 0 {
			t.progress("fanout: %d s left", (keys-i)/rate)
		}
		due := start.Add(time.Duration(i) * time.Second / time.Duration(rate))
		_ = sleepUntil(ctx, due) // If ctx ends, report fails too.

		lastSent = time.Now()
		if err := c.report(fmt.Sprintf("%s%07d", fanoutPrefix, i)); err != nil {
			return lastSent, err
		}
	}
	return lastSent, nil
}
