// Package ingest receives the workers' feeds of hot keys, and asks the workers for their busiest keys.
//
// Each feed has a goroutine, which finds the rule of every key and lists the key
// as hot. One more goroutine, the recorder, writes them all to the history:
//
//	worker ──▶ readFeed ──┬──▶ hot.Table
//	worker ──▶ readFeed ──┴──▶ queue ──▶ recorder ──▶ store.Store
//
// When the database is behind, the queue fills, the feeds are no longer read, and
// the workers buffer or drop. So little is ever held here for a crash to lose.
//
// Questions travel the other way, through a second goroutine for each feed, so
// that nobody waits for a worker to read. The answers come back with the hot keys:
//
//	Rank, RecordTop ──▶ asker ──▶ outbox ──▶ writeFeed ──▶ worker ──▶ readFeed ──▶ asker
package ingest

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hotkey/hotkey/console/internal/hot"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/internal/serve"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

const (
	maxFeeds = 1024
	// databaseDescriptors is for SQLite's connections, its log and its temporary files.
	databaseDescriptors = 16

	// A silent feed is closed after feedTimeout. Workers ping at least every 30 s.
	feedTimeout = 2 * time.Minute

	// A detection that claims to be older than this comes from a worker with a wrong clock.
	maxDetectionAge = 24 * time.Hour
)

// A Receiver turns feeds into hot keys and history.
type Receiver struct {
	rulesOf  func(app string) *rules.Set
	hot      *hot.Table
	store    *store.Store
	recorder *recorder
	asker    *asker
	log      *slog.Logger

	unfinished atomic.Int64 // see budgetReader
}

// NewReceiver returns a Receiver that writes to table and db. rulesOf returns an app's rules in force, or nil.
func NewReceiver(rulesOf func(app string) *rules.Set, table *hot.Table, db *store.Store, log *slog.Logger) *Receiver {
	return &Receiver{
		rulesOf:  rulesOf,
		hot:      table,
		store:    db,
		recorder: newRecorder(db, log),
		asker:    newAsker(),
		log:      log,
	}
}

// Run reads feeds until ctx ends. It then closes listener, and returns once
// all that it has read is stored. It may be called only once.
func (r *Receiver) Run(ctx context.Context, listener *serve.Listener) {
	var recording sync.WaitGroup
	recording.Go(r.recorder.run)

	r.serveFeeds(ctx, listener)

	r.recorder.close()
	recording.Wait()
}

// StoreError returns why the last write to the history failed, or nil if it did not.
func (r *Receiver) StoreError() error {
	if err := r.recorder.lastError.Load(); err != nil {
		return *err
	}
	return nil
}

// serveFeeds returns when ctx and all feeds have ended.
func (r *Receiver) serveFeeds(ctx context.Context, listener *serve.Listener) {
	context.AfterFunc(ctx, func() { _ = listener.Close() })

	var feeds sync.WaitGroup
	reserved := databaseDescriptors + serve.HTTPConnections() // A request may connect to a worker.
	slots := make(chan struct{}, serve.FitConnections(maxFeeds, 1, reserved, r.log))
	accepted := func(conn net.Conn) {
		select {
		case slots <- struct{}{}:
			feeds.Go(func() {
				r.serveFeed(ctx, conn)
				<-slots
			})
		default:
			r.log.Warn("refused a feed: there are too many", "peer", conn.RemoteAddr().String(), "limit", cap(slots))
			_ = conn.Close()
		}
	}
	failed := func(err error) { r.log.Warn("cannot accept a feed", "error", err) }

	serve.Each(listener, accepted, failed)
	feeds.Wait()
}

func (r *Receiver) serveFeed(ctx context.Context, conn net.Conn) {
	closeConn := func() { _ = conn.Close() }
	stopWatching := context.AfterFunc(ctx, closeConn)
	defer stopWatching()

	p := r.asker.addPeer()
	var writing sync.WaitGroup
	writing.Go(func() { writeFeed(conn, p.outbox) })

	err := r.readFeed(conn, p)

	r.asker.removePeer(p)
	close(p.outbox)
	closeConn()
	writing.Wait()

	// A worker that stops with a question unread resets the connection.
	hungUp := errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
	if !hungUp && ctx.Err() == nil {
		r.log.Warn("closed a feed", "peer", conn.RemoteAddr().String(), "error", err)
	}
}

// writeFeed returns when outbox is closed or a write fails. What makes a write
// fail also ends readFeed, so it is left to that to report.
func writeFeed(conn net.Conn, outbox <-chan []byte) {
	for frame := range outbox {
		if _, err := conn.Write(frame); err != nil {
			return
		}
	}
}

// readFeed returns the error that ended the feed.
func (r *Receiver) readFeed(conn net.Conn, p *peer) error {
	budget := &budgetReader{source: conn, total: &r.unfinished}
	messages := feed.NewReader(budget)
	for {
		_ = conn.SetReadDeadline(time.Now().Add(feedTimeout))
		message, err := messages.Read()
		budget.release()
		if err != nil {
			return err
		}

		if message.Type == feed.Ping {
			p.send(feed.Message{Type: feed.Pong}.Encode())
		}
		if message.Rank != nil {
			r.asker.receive(p, message.Rank)
		}
		r.receiveKeys(message.Keys, time.Now())
	}
}

func (r *Receiver) receiveKeys(keys []feed.Key, now time.Time) {
	detections := make([]store.Detection, 0, len(keys))
	var removed []AppKey // These come last in a message.
	for _, k := range keys {
		// JD's and older workers also push keys that cannot be hot, which clients ignore.
		rule := r.rulesOf(k.App).Match(k.Key)
		if !rule.Heats() || len(k.Key) > proto.MaxKey {
			continue
		}
		if k.Remove {
			removed = append(removed, AppKey{App: k.App, Key: k.Key})
			continue
		}

		// An unknown type's name maps to zero, which is the default type.
		keyType := proto.KeyType(proto.KeyType_value[k.Type])
		d := store.Detection{
			Time:  plausibleTime(time.UnixMilli(k.Time), now),
			App:   k.App,
			Rule:  rule.Name(),
			Key:   k.Key,
			Type:  keyType.String(),
			Count: k.Count.Value,
		}
		r.markHot(d, rule.Duration)
		detections = append(detections, d)
	}
	r.Cool(removed...)
	r.recorder.add(detections)
}

// plausibleTime returns the time that a worker gave, or now if the worker's clock must be wrong.
func plausibleTime(given, now time.Time) time.Time {
	if given.After(now) || now.Sub(given) > maxDetectionAge {
		return now.UTC()
	}
	return given.UTC()
}

func (r *Receiver) markHot(d store.Detection, duration time.Duration) {
	r.hot.Add(d.App, hot.Key{
		Key:   d.Key,
		Rule:  d.Rule,
		Type:  d.Type,
		Count: d.Count,
		Since: d.Time,
		Until: d.Time.Add(duration),
	})
}
