package worker

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/internal/registry"
)

const (
	feedEvery     = time.Second
	feedBatch     = 1000
	feedFrameText = 256 << 10 // escaped twice over, this still fits a frame
	feedBuffer    = 8 << 20
	feedTimeout   = 5 * time.Second
	feedPingEvery = 10 * time.Second
)

// A feeder sends hot keys to the console. Nothing ever waits for it.
type feeder struct {
	log       *slog.Logger
	wake      chan struct{}
	dropped   atomic.Uint64
	connected atomic.Bool

	mu       sync.Mutex
	consoles map[string]string // addresses by name; nil until there has been one
	queue    []feed.Key
	size     int
}

func newFeeder(log *slog.Logger) *feeder { return &feeder{log: log, wake: make(chan struct{}, 1)} }

func (f *feeder) note(e registry.Entry) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.consoles == nil {
		f.consoles = map[string]string{}
	}
	if f.consoles[e.Scope] = e.Value; e.Deleted {
		delete(f.consoles, e.Scope)
	}
}

func (f *feeder) addresses() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Sorted(maps.Values(f.consoles))
}

func (f *feeder) add(app string, e event, at time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.consoles == nil {
		return
	}
	if f.size+len(e.key)+keyOverhead > feedBuffer {
		f.dropped.Add(1)
		return
	}
	k := feed.Key{App: app, Time: at.UnixMilli(), Key: e.key, Type: e.kind.String(), Remove: e.action != heat}
	k.Count.Value = e.count
	if f.queue, f.size = append(f.queue, k), f.size+len(e.key)+keyOverhead; len(f.queue) == feedBatch {
		select {
		case f.wake <- struct{}{}:
		default:
		}
	}
}

// take returns the keys for one frame. It ends at a removal, since a frame's removals are read last.
func (f *feeder) take() (keys []feed.Key) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n := 0
	for text := 0; n < min(len(f.queue), feedBatch) && text < feedFrameText && (n == 0 || f.queue[n].Remove || !f.queue[n-1].Remove); n++ {
		text += len(f.queue[n].Key)
		f.size -= len(f.queue[n].Key) + keyOverhead
	}
	if keys, f.queue = f.queue[:n:n], f.queue[n:]; len(f.queue) == 0 {
		f.queue = nil
	}
	return keys
}

// run feeds the first console that answers, until ctx ends.
func (f *feeder) run(ctx context.Context) {
	for failing := false; ; {
		for _, address := range f.addresses() {
			conn, err := (&net.Dialer{Timeout: feedTimeout}).DialContext(ctx, "tcp", address)
			if err == nil {
				failing, err = false, f.feed(ctx, address, conn)
			}
			if err != nil && ctx.Err() == nil && !failing {
				failing = true
				f.log.Warn("cannot feed the console; detection is not affected", "console", address, "error", err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(feedEvery):
		}
	}
}

func (f *feeder) feed(ctx context.Context, address string, conn net.Conn) error {
	f.connected.Store(true)
	defer f.connected.Store(false)
	hungUp := make(chan struct{})
	go func() {
		defer close(hungUp)
		_, _ = io.Copy(io.Discard, conn) // pongs
	}()
	defer func() { _ = conn.Close(); <-hungUp }()
	// A console that has stopped reading must not hold up the worker's exit.
	defer context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, func() { _ = conn.Close() }) })()
	write := func(m feed.Message) error {
		_ = conn.SetWriteDeadline(time.Now().Add(feedTimeout))
		_, err := conn.Write(m.Encode())
		if err != nil {
			f.dropped.Add(uint64(len(m.Keys)))
		}
		return err
	}
	flush, ping := time.NewTicker(feedEvery), time.NewTicker(feedPingEvery)
	defer flush.Stop()
	defer ping.Stop()
	for ctx.Err() == nil && slices.Contains(f.addresses(), address) {
		select {
		case <-hungUp:
			return io.EOF
		case <-ping.C:
			if err := write(feed.Message{Type: feed.Ping}); err != nil {
				return err
			}
		case <-ctx.Done():
		case <-flush.C:
		case <-f.wake:
		}
		for keys := f.take(); len(keys) > 0; keys = f.take() {
			for i := range keys {
				keys[i].ID = fmt.Sprintf("%016x%016x", rand.Uint64(), rand.Uint64()) // JD's dashboard tells records apart by it
			}
			if err := write(feed.Message{Type: feed.HotKeys, Keys: keys}); err != nil {
				return err
			}
		}
	}
	return nil
}
