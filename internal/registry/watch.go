package registry

import (
	"context"
	"crypto/rand"
	"errors"
	"reflect"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/metadata"

	"github.com/hotkey/hotkey/internal/pace"
)

// The interval and the timeout of a watch's liveness probe.
const (
	probeEvery   = 3 * time.Second
	probeTimeout = 3 * time.Second
)

// A watch is one stream from one member of etcd, which carries the events of some sources.
type watch struct {
	news chan news
	// revision is the member's revision when the watch was set up.
	revision int64

	ctx     context.Context // selects the stream, and ends it
	cancel  context.CancelFunc
	watcher clientv3.Watcher
	owned   bool // whether the watcher is this watch's to close
	senders sync.WaitGroup
}

// news is one of three things: events of a source, a confirmed revision, or the end of the watch.
type news struct {
	source Source
	events []Entry

	confirmed int64 // all events up to this revision have been sent

	err         error
	compactedTo int64 // if err is ErrCompacted, the first revision that etcd still has
}

// watch starts to watch each source after its revision. The sources must have just been read.
func (r *Registry) watch(ctx context.Context, sources []Source, after func(Source) int64) (w *watch, err error) {
	err = r.call(ctx, func(attempt context.Context, client *clientv3.Client) error {
		w = newWatch(ctx, client)
		keepOpen := context.AfterFunc(attempt, w.cancel)
		err := w.start(client, sources, after)
		if !keepOpen() {
			err = attempt.Err()
		}
		if err != nil {
			w.close()
		}
		return err
	})
	return w, err
}

func newWatch(ctx context.Context, client *clientv3.Client) *watch {
	// Without the leader check, a member cut off from its peers would just go quiet.
	ctx = clientv3.WithRequireLeader(ctx)
	// Watches with the same metadata share a stream, which keeps the member and the token that it began with.
	ctx = metadata.AppendToOutgoingContext(ctx, "hotkey-watch", rand.Text())

	w := &watch{news: make(chan news), watcher: clientv3.NewWatcher(client), owned: true}
	w.ctx, w.cancel = context.WithCancel(ctx)

	// Only closing its watcher stops a stream that is trying to reconnect. But a
	// borrowed client's watcher must be used if it is wrapped, as for a namespace.
	if reflect.TypeOf(client.Watcher) != reflect.TypeOf(w.watcher) {
		w.watcher = client.Watcher
		w.owned = false
	}
	return w
}

func (w *watch) start(client *clientv3.Client, sources []Source, after func(Source) int64) error {
	for _, source := range sources {
		key, options := source.keyRange()
		responses, revision, err := w.create(w.ctx, key, append(options, clientv3.WithRev(after(source)+1))...)
		if err != nil {
			return err
		}
		w.revision = revision
		w.senders.Go(func() { w.forward(source, responses) })
	}

	if len(sources) > 0 {
		key, _ := sources[0].keyRange()
		w.senders.Go(func() { w.send(news{err: w.probe(key)}) })
	}
	if conn := client.ActiveConnection(); conn != nil {
		// etcd's client would resume quietly, even with a restored etcd at a lower revision.
		w.senders.Go(func() {
			conn.WaitForStateChange(w.ctx, connectivity.Ready)
			w.send(news{err: errors.New("lost the connection to etcd")})
		})
	}
	return nil
}

// create adds a range of keys to the stream, and returns the revision that the member had reached.
func (w *watch) create(
	ctx context.Context, key string, options ...clientv3.OpOption,
) (responses clientv3.WatchChan, revision int64, err error) {
	responses = w.watcher.Watch(ctx, key, append(options, clientv3.WithCreatedNotify())...)
	first, open := <-responses
	if !open {
		return nil, 0, errWatchEnded
	}
	return responses, first.Header.GetRevision(), watchError(first)
}

var errWatchEnded = errors.New("etcd ended the watch")

// watchError returns a response's error as the one that a call would have got.
func watchError(response clientv3.WatchResponse) error {
	err := response.Err()
	if err == nil {
		return nil
	}
	if _, reason, found := strings.Cut(err.Error(), "desc = "); found {
		err = rpctypes.Error(errors.New(reason))
	}
	// This is how etcd 3.4 refuses a token. If a permission is really missing, the next read says so.
	if errors.Is(err, rpctypes.ErrPermissionDenied) {
		return rpctypes.ErrInvalidAuthToken
	}
	return err
}

func (w *watch) forward(source Source, responses clientv3.WatchChan) {
	for response := range responses {
		n := news{source: source, err: watchError(response), compactedTo: response.CompactRevision}
		for _, event := range response.Events {
			entry := source.entry(event.Kv)
			entry.Deleted = event.Type == clientv3.EventTypeDelete
			n.events = append(n.events, entry)
		}
		w.send(n)
	}
	w.send(news{err: errWatchEnded})
}

// probe checks that the stream is alive, and sends confirmed revisions, until it returns an error.
//
// Each probe creates and cancels an etcd watch on the stream, which every release of etcd and of its proxy
// answers. The answer can overtake events, so its revision is confirmed only after two more answers.
// The first probe must not come sooner than the others, or the replay of a gap would have less time.
func (w *watch) probe(key string) error {
	var last, beforeLast int64
	for {
		if err := pace.Sleep(w.ctx, probeEvery); err != nil {
			return err
		}

		ctx, cancel := context.WithTimeout(w.ctx, probeTimeout)
		_, revision, err := w.create(ctx, key)
		timedOut := ctx.Err() != nil
		cancel()
		if err != nil && timedOut {
			return errors.New("etcd has stopped answering on the watch")
		}
		if err != nil {
			return err
		}

		w.send(news{confirmed: beforeLast})
		beforeLast = last
		last = revision
	}
}

func (w *watch) send(n news) {
	select {
	case w.news <- n:
	case <-w.ctx.Done():
	}
}

func (w *watch) close() {
	w.cancel()
	if w.owned {
		_ = w.watcher.Close() // It reports why the stream ended, which is known.
	}
	w.senders.Wait()
}
