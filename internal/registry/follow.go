package registry

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/connectivity"
)

// A watch can fall silent without an error, so everything is read again this often.
const rereadEvery = 30 * time.Second

// errOutOfStep ends a watch that is to be replaced at once, with etcd in good health.
var errOutOfStep = errors.New("the watch has fallen behind etcd")

// Read returns the sources' entries as of one moment, in order of source and key.
func (r *Registry) Read(ctx context.Context, sources ...Source) ([]Entry, error) {
	entries, _, err := r.read(ctx, sources)
	return entries, err
}

func (r *Registry) read(ctx context.Context, sources []Source) (entries []Entry, header *etcdserverpb.ResponseHeader, err error) {
	gets := make([]clientv3.Op, len(sources))
	for i, s := range sources {
		key, options := s.keyRange()
		gets[i] = clientv3.OpGet(key, options...)
	}

	err = r.do(ctx, func(ctx context.Context, client *clientv3.Client) error {
		reply, err := client.Txn(ctx).Then(gets...).Commit()
		if err != nil {
			return err
		}
		header = reply.Header
		for i, response := range reply.Responses {
			for _, kv := range response.GetResponseRange().Kvs {
				entries = append(entries, sources[i].entry(kv))
			}
		}
		return nil
	})
	return entries, header, err
}

// A Follower keeps its owner up to date with some sources, through outages,
// compactions and restores. While etcd is away it reports no changes, so the
// owner goes on with what it last knew.
type Follower struct {
	Sources []Source
	// Apply gets what has changed. Its first call has all that there is, even if that is nothing.
	Apply func([]Entry)
	Log   *slog.Logger
	// WantPast asks for the removals that a broken watch missed, as entries with Past set.
	WantPast bool
	// OnMissed, if set, is called when removals may have been missed and etcd
	// can no longer tell which. It is never called during Apply.
	OnMissed func()

	clusterID atomic.Uint64

	// These belong to Run's goroutine.
	reread   time.Duration    // rereadEvery, unless a test has set it
	known    map[string]Entry // by key in etcd; nil until the first read
	revision int64            // the latest that is known

	mu         sync.Mutex // never held during Apply
	staleSince time.Time
	err        error
}

// ClusterID returns the ID of the etcd cluster that was last read, or zero before the first read.
func (f *Follower) ClusterID() uint64 { return f.clusterID.Load() }

// Stale returns for how long, and why, etcd has not been followed: zero and nil if it is.
func (f *Follower) Stale() (time.Duration, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err == nil {
		return 0, nil
	}
	return time.Since(f.staleSince), f.err
}

func (f *Follower) setHealth(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case err != nil && f.err == nil:
		f.staleSince = time.Now()
		f.Log.Warn("cannot follow etcd; going on with what is known", "error", err)
	case err == nil && f.err != nil:
		f.Log.Info("following etcd again", "after", time.Since(f.staleSince).Round(time.Millisecond))
	}
	f.err = err
}

// Run follows until ctx ends. It calls Apply on this goroutine.
func (f *Follower) Run(ctx context.Context, r *Registry) {
	if f.reread == 0 {
		f.reread = rereadEvery
	}
	for {
		_, err := f.catchUp(ctx, r)
		if err == nil {
			f.setHealth(nil)
			err = f.watch(ctx, r)
		}
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, errOutOfStep) {
			continue
		}

		f.setHealth(err)
		// The jitter keeps instances from all coming back at once.
		wait := 250*time.Millisecond + rand.N(750*time.Millisecond)
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

// catchUp reads everything and applies the difference. It compares values, as
// a restored etcd uses revisions again. It says whether the follower was in
// step: it had missed nothing, and etcd had not gone back to an earlier revision.
func (f *Follower) catchUp(ctx context.Context, r *Registry) (inStep bool, err error) {
	entries, header, err := r.read(ctx, f.Sources)
	if err != nil {
		return false, err
	}

	revision := header.Revision
	f.clusterID.Store(header.ClusterId)

	var changes []Entry
	current := make(map[string]Entry, len(entries))
	for _, e := range entries {
		if old, found := f.known[e.key]; !found || old.Value != e.Value || old.Lease != e.Lease {
			changes = append(changes, e)
		}
		current[e.key] = e
	}
	for key, e := range f.known {
		if _, found := current[key]; !found {
			e.Value = ""
			e.Lease = 0
			e.Deleted = true
			e.Revision = revision
			changes = append(changes, e)
		}
	}

	firstRead := f.known == nil
	wentBack := revision < f.revision
	inStep = !firstRead && !wentBack && len(changes) == 0
	f.known = current
	f.revision = revision
	if !inStep {
		f.Apply(changes)
	}
	return inStep, nil
}

type watchEvent struct {
	changes []Entry
	err     error
}

// watch applies changes after f.revision until it has reason to doubt that it sees them all.
func (f *Follower) watch(ctx context.Context, r *Registry) error {
	client, err := r.connect()
	if err != nil {
		return err
	}
	watcher := client.Watcher
	if !r.isBorrowed() {
		// A stream keeps the auth token that it began with, so begin a new one.
		watcher = clientv3.NewWatcher(client)
		defer func() { _ = watcher.Close() }()
	}

	var senders sync.WaitGroup
	defer senders.Wait()
	// Without the leader check, a member cut off from its peers would just go quiet.
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()

	events := make(chan watchEvent)
	send := func(e watchEvent) {
		select {
		case events <- e:
		case <-ctx.Done():
		}
	}
	from := f.revision + 1
	for _, source := range f.Sources {
		senders.Go(func() { source.watch(ctx, watcher, from, send) })
	}
	if conn := client.ActiveConnection(); conn != nil {
		// etcd's client would resume quietly, even with a restored etcd at a lower revision.
		senders.Go(func() {
			conn.WaitForStateChange(ctx, connectivity.Ready)
			send(watchEvent{err: errors.New("lost the connection to etcd")})
		})
	}

	reread := time.NewTicker(f.reread)
	defer reread.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-reread.C:
			inStep, err := f.catchUp(ctx, r)
			if err != nil {
				return err
			}
			if !inStep {
				return errOutOfStep
			}
		case e := <-events:
			if e.err != nil {
				return r.explain(e.err)
			}
			f.applyWatched(e.changes)
		}
	}
}

func (s Source) watch(ctx context.Context, watcher clientv3.Watcher, from int64, send func(watchEvent)) {
	key, options := s.keyRange()
	options = append(options, clientv3.WithRev(from))
	for response := range watcher.Watch(ctx, key, options...) {
		e := watchEvent{err: response.Err()}
		for _, event := range response.Events {
			entry := s.entry(event.Kv)
			entry.Deleted = event.Type == clientv3.EventTypeDelete
			e.changes = append(e.changes, entry)
		}
		send(e)
	}
	send(watchEvent{err: errors.New("etcd ended the watch")})
}

func (f *Follower) applyWatched(changes []Entry) {
	for _, e := range changes {
		f.revision = max(f.revision, e.Revision)
		if e.Deleted {
			delete(f.known, e.key)
		} else {
			f.known[e.key] = e
		}
	}
	f.Apply(changes)
}
