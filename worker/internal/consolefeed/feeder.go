// Package consolefeed sends a worker's hot keys to the console, and answers its queries. Nothing ever
// waits for it: when the console is slow or away, keys are dropped and counted.
package consolefeed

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
	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

const (
	flushEvery = time.Second
	retryEvery = time.Second
	pingEvery  = 10 * time.Second
	timeout    = 5 * time.Second
)

// A Feeder keeps a connection to one console. It is safe for concurrent use.
type Feeder struct {
	log       *slog.Logger
	address   string // the worker's
	rank      RankFunc
	frameFull chan struct{}
	dropped   atomic.Uint64
	connected atomic.Bool

	mu       sync.Mutex
	consoles map[string]string // addresses by name; nil until there has been one
	queue    queue
}

// A RankFunc answers the console's query about an app.
type RankFunc func(app string, q *proto.RankQuery) *proto.Ranking

// New returns a Feeder that knows of no console, for the worker at this address.
func New(log *slog.Logger, address string, rank RankFunc) *Feeder {
	return &Feeder{log: log, address: address, rank: rank, frameFull: make(chan struct{}, 1)}
}

// Connected says whether a console is being fed.
func (f *Feeder) Connected() bool { return f.connected.Load() }

// Dropped returns how many keys the console was not told of.
func (f *Feeder) Dropped() uint64 { return f.dropped.Load() }

// Note takes in a change to registry.Consoles.
func (f *Feeder) Note(e registry.Entry) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.consoles == nil {
		f.consoles = map[string]string{}
	}
	if e.Deleted {
		delete(f.consoles, e.Scope)
	} else {
		f.consoles[e.Scope] = e.Value
	}
}

// Add queues a key, unless the cluster has never had a console.
func (f *Feeder) Add(k feed.Key) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.consoles == nil {
		return
	}
	if !f.queue.add(k) {
		f.dropped.Add(1)
		return
	}
	if len(f.queue.keys) == maxFrameKeys {
		select {
		case f.frameFull <- struct{}{}:
		default:
		}
	}
}

func (f *Feeder) addresses() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Sorted(maps.Values(f.consoles))
}

func (f *Feeder) takeFrame() []feed.Key {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.queue.takeFrame()
}

// Run feeds the first console that answers, until ctx ends.
func (f *Feeder) Run(ctx context.Context) {
	dialer := net.Dialer{Timeout: timeout}
	warned := false
	pace.Repeat(ctx, retryEvery, func() {
		for _, address := range f.addresses() {
			conn, err := dialer.DialContext(ctx, "tcp", address)
			if err == nil {
				warned = false
				err = f.serve(ctx, address, conn)
			}
			if err != nil && ctx.Err() == nil && !warned {
				warned = true
				f.log.Warn("cannot feed the console; detection is not affected", "console", address, "error", err)
			}
		}
	})
}

// serve feeds conn until it fails, its console leaves etcd, or ctx ends. It closes conn.
func (f *Feeder) serve(ctx context.Context, address string, conn net.Conn) error {
	f.connected.Store(true)
	defer f.connected.Store(false)

	hungUp := make(chan struct{})
	go func() {
		defer close(hungUp)
		f.answerQueries(conn)
	}()
	defer func() {
		_ = conn.Close()
		<-hungUp
	}()
	// A console that has stopped reading must not hold up the worker's exit.
	stopWatching := context.AfterFunc(ctx, func() {
		time.AfterFunc(time.Second, func() { _ = conn.Close() })
	})
	defer stopWatching()

	flushes := time.NewTicker(flushEvery)
	defer flushes.Stop()
	pings := time.NewTicker(pingEvery)
	defer pings.Stop()
	for ctx.Err() == nil && slices.Contains(f.addresses(), address) {
		select {
		case <-hungUp:
			return io.EOF
		case <-pings.C:
			if err := write(conn, feed.Message{Type: feed.Ping}); err != nil {
				return err
			}
		case <-ctx.Done():
		case <-flushes.C:
		case <-f.frameFull:
		}
		if err := f.flush(conn); err != nil {
			return err
		}
	}
	return nil
}

// answerQueries reads from the console until the connection ends. A frame is
// written with one call, so answers and hot keys do not get mixed up.
func (f *Feeder) answerQueries(conn net.Conn) {
	messages := feed.NewReader(conn)
	for {
		m, err := messages.Read()
		if err != nil {
			return
		}
		if m.Rank == nil { // a pong
			continue
		}
		answer := &feed.RankCall{ID: m.Rank.ID, App: m.Rank.App, Worker: f.address, Ranking: f.rank(m.Rank.App, m.Rank.Query)}
		if write(conn, feed.Message{Type: feed.Rank, Rank: answer}) != nil {
			return
		}
	}
}

// flush sends all that is queued.
func (f *Feeder) flush(conn net.Conn) error {
	for {
		keys := f.takeFrame()
		if len(keys) == 0 {
			return nil
		}
		for i := range keys {
			// JD's dashboard tells records apart by their ID.
			keys[i].ID = fmt.Sprintf("%016x%016x", rand.Uint64(), rand.Uint64())
		}
		if err := write(conn, feed.Message{Type: feed.HotKeys, Keys: keys}); err != nil {
			f.dropped.Add(uint64(len(keys)))
			return err
		}
	}
}

func write(conn net.Conn, m feed.Message) error {
	_ = conn.SetWriteDeadline(time.Now().Add(timeout))
	_, err := conn.Write(m.Encode())
	return err
}
