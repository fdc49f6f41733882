package registry

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/hotkey/hotkey/internal/pace"
)

// A watch can fall silent without an error, so etcd is polled this often as well.
const pollEvery = 30 * time.Second

// errOutOfStep ends a watch that must be restarted at once. It does not mean that etcd is unhealthy.
var errOutOfStep = errors.New("the watch has fallen behind etcd")

// A Follower keeps its owner up to date with some sources, through outages, compactions and restores.
// While etcd is unreachable it reports only pins that expire, so the owner keeps its last known state.
type Follower struct {
	Sources []Source
	// Apply receives the changes. The first call has every entry, and is made even if there are none.
	Apply func([]Entry)
	Log   *slog.Logger
	// WantPast asks for the removals that a broken watch missed, as entries with Past set.
	WantPast bool
	// OnMissed, if set along with WantPast, is called when removals may have been
	// missed and etcd can no longer tell which.
	OnMissed func()
	// OnWatching, if set, is called whenever a watch has been set up.
	OnWatching func()

	clusterID atomic.Uint64

	// These belong to Run's goroutine.
	pollEvery  time.Duration // pollEvery, unless a test has set it
	firstPoll  time.Time
	replay     *replay
	revision   int64  // the latest seen; zero until the first read
	term       uint64 // the raft term at the last poll
	pinsReadAt int64  // the revision at which the pins themselves were last read
	pinTrust   trust

	applying sync.Mutex // guards view, and is held during Apply and OnMissed
	view     *view
	// Each of these holds at most one signal, that the view has changed.
	wakeEnder chan struct{}
	wakeAsker chan struct{}

	mu         sync.Mutex // never held during Apply
	staleSince time.Time
	err        error
}

// ClusterID returns the ID of the etcd cluster that was last read, or zero before the first read.
func (f *Follower) ClusterID() uint64 { return f.clusterID.Load() }

// Stale returns for how long, and why, the follower has been cut off from etcd: zero and nil while it is not.
func (f *Follower) Stale() (time.Duration, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err == nil {
		return 0, nil
	}
	return time.Since(f.staleSince), f.err
}

// setHealth logs without the lock, as the application's log handler may ask for Stale.
func (f *Follower) setHealth(err error) {
	f.mu.Lock()
	before := f.err
	f.err = err
	if before == nil {
		f.staleSince = time.Now()
	}
	staleFor := time.Since(f.staleSince)
	f.mu.Unlock()

	switch {
	case err != nil && before == nil:
		f.Log.Warn("cannot follow etcd; going on with what is known", "error", err)
	case err != nil && isLoginFault(err) && !isLoginFault(before):
		// Unlike the outage logged before, a login failure will not pass by itself.
		f.Log.Warn("still cannot follow etcd", "error", err)
	case err == nil && before != nil:
		f.Log.Info("following etcd again", "after", staleFor.Round(time.Millisecond))
	}
}

func isLoginFault(err error) bool {
	return errors.Is(err, rpctypes.ErrAuthFailed) || errors.Is(err, errLockedOut)
}

// Run follows until ctx ends. It makes one call of Apply or OnMissed at a time, and none after it returns.
func (f *Follower) Run(ctx context.Context, r *Registry) {
	f.prepare()
	var background sync.WaitGroup
	defer background.Wait()
	background.Go(func() { f.endPins(ctx) })
	background.Go(func() { f.askForEnds(ctx, r) })

	for {
		if !f.replay.isActive() { // No event will show what happened to the pins between two watches.
			f.pinTrust = untrusted
		}
		// A whole fleet comes here at once when etcd restarts, so this uses the check that costs etcd least.
		_, err := f.catchUp(ctx, r, checkCount)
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
		f.pinTrust = min(f.pinTrust, doubted)
		// The jitter keeps instances from all coming back at once.
		if pace.Sleep(ctx, pace.Between(250*time.Millisecond, time.Second)) != nil {
			return
		}
	}
}

func (f *Follower) prepare() {
	if f.pollEvery == 0 {
		f.pollEvery = pollEvery
	}
	f.firstPoll = time.Now().Add(pace.Between(f.pollEvery/2, f.pollEvery*3/2))
	var replayed []Source
	if f.WantPast {
		replayed = f.Sources
	}
	f.replay = newReplay(replayed)
	f.view = newView()
	f.wakeEnder = make(chan struct{}, 1)
	f.wakeAsker = make(chan struct{}, 1)
}

// catchUp polls etcd and applies the difference. It says whether the follower
// was in step: it had missed no change, and etcd had not gone back to an earlier state.
func (f *Follower) catchUp(ctx context.Context, r *Registry, check pinCheck) (inStep bool, err error) {
	held, err := f.poll(ctx, r, check)
	if err != nil {
		return false, err
	}

	header := held.header
	firstRead := f.revision == 0
	otherHistory := !firstRead && f.isOtherHistory(header)
	f.revision = header.Revision
	f.term = header.RaftTerm
	f.clusterID.Store(header.ClusterId)

	f.applying.Lock()
	defer f.applying.Unlock()
	changes, ended := f.view.replace(held.entries, header.Revision, time.Now())
	f.replay.noteRead(changes, ended, header.Revision)
	f.wakeForPins()

	if firstRead || otherHistory {
		f.replay.startAt(header.Revision)
	} else if len(changes) == 0 {
		return true, nil
	}
	f.Apply(changes)
	if otherHistory {
		f.reportMissed()
	}
	return false, nil
}

// watch applies the events since the last read, until the watch fails or may have missed some.
func (f *Follower) watch(ctx context.Context, r *Registry) error {
	readRevision := f.revision
	w, err := r.watch(ctx, f.Sources, func(s Source) int64 { return f.replay.resumeAfter(s, readRevision) })
	if err != nil {
		return err
	}
	defer w.close()

	// Either this member lags, or etcd has been restored since the read and the
	// watch waits for a revision that is far off. Only another poll can tell.
	if w.revision < readRevision {
		if err := f.checkInStep(ctx, r, checkCount); err != nil {
			return err
		}
	}
	if f.OnWatching != nil {
		f.OnWatching()
	}

	nextPoll := time.NewTimer(f.untilPoll(time.Now()))
	defer nextPoll.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-nextPoll.C:
			nextPoll.Reset(f.untilPoll(time.Now()))
			if err := f.pollPeriodically(ctx, r); err != nil {
				return err
			}
		case n := <-w.news:
			if err := f.takeNews(n, readRevision); err != nil {
				return err
			}
		}
	}
}

// checkInStep polls etcd, and returns errOutOfStep if that shows something which the watch has not.
func (f *Follower) checkInStep(ctx context.Context, r *Registry, check pinCheck) error {
	inStep, err := f.catchUp(ctx, r, check)
	if err == nil && !inStep {
		return errOutOfStep
	}
	return err
}

// takeNews returns an error if the news ends the watch.
func (f *Follower) takeNews(n news, readRevision int64) error {
	f.applying.Lock()
	defer f.applying.Unlock()
	switch {
	case n.compactedTo > 0:
		if f.replay.needsBefore(n.compactedTo) {
			f.replay.startAt(max(f.revision, n.compactedTo))
			f.reportMissed()
		}
		f.pinTrust = untrusted
		return errOutOfStep
	case isStaleToken(n.err):
		return errOutOfStep
	case n.err != nil:
		return n.err
	case n.confirmed > 0:
		f.revision = max(f.revision, n.confirmed)
		f.replay.confirm(n.confirmed)
	case f.showsUnreadPins(n.events, readRevision):
		f.pinTrust = untrusted
		return errOutOfStep
	default:
		f.applyEvents(n.source, n.events, readRevision)
	}
	return nil
}

// showsUnreadPins says whether replayed events show that pins have changed between their last read and the start of the watch.
func (f *Follower) showsUnreadPins(events []Entry, readRevision int64) bool {
	return slices.ContainsFunc(events, func(e Entry) bool {
		return e.Revision > f.pinsReadAt && e.Revision <= readRevision
	})
}

func (f *Follower) applyEvents(source Source, events []Entry, readRevision int64) {
	changes := f.replay.noteEvents(source, events, readRevision)
	now := time.Now()
	for _, e := range events {
		if e.Revision <= readRevision { // The read already reflects this event.
			continue
		}
		f.revision = max(f.revision, e.Revision)
		if change, visible := f.view.note(e, now); visible {
			changes = append(changes, change)
		}
	}

	if source.kind == Pins {
		f.wakeForPins()
	}
	if len(changes) > 0 {
		f.Apply(changes)
	}
}

func (f *Follower) reportMissed() {
	if !f.replay.isActive() {
		return
	}
	f.Log.Warn("etcd was compacted or restored while it was not followed, so removals may have been missed")
	if f.OnMissed != nil {
		f.OnMissed()
	}
}
