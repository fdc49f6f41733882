// Package actions logs what is done to keys: who pinned, unpinned, ignored, unignored, invalidated or removed which.
//
// The console logs its own actions, with their authors. Those of other tools are
// known only as changes in etcd, among which the console's own come back too. So
// an action is announced with Expect before it is taken, and its change is then skipped.
//
// Java clients remove keys through etcd, perhaps thousands a second. An app therefore
// has three logs, each bounded by itself: actions in the console, removals elsewhere,
// and other actions elsewhere. The last two are also limited in how fast they grow.
package actions

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/hotkey/hotkey/console/internal/store"
)

// The actions, as they are named in routes and in the log.
const (
	Pin        = "pin"
	Unpin      = "unpin"
	Ignore     = "ignore"
	Unignore   = "unignore"
	Invalidate = "invalidate"
	Remove     = "remove"
)

const (
	// Each log of actions elsewhere takes this many at once, and then one a second.
	outsideBurst = 100
	// maxOutsideLogs is how many such logs can be written to.
	maxOutsideLogs = 2000
	// maxQueued is how many actions may wait for the database.
	maxQueued = 1000
	// An expected change that has not come within expectFor never will: the watch has missed it.
	expectFor = time.Minute
)

// These follow the app's name in the name of a log. No app's name has a slash.
const (
	inConsole       = ""
	outside         = "/outside"
	outsideRemovals = "/removals"
)

// A Log is safe for concurrent use.
type Log struct {
	store *store.Store
	log   *slog.Logger
	queue chan store.KeyAction

	mu       sync.Mutex
	expected []*expectation
	limiters map[string]*rate.Limiter // by the name of the log
	omitted  map[string]int64         // likewise
}

type expectation struct {
	app, action, key string
	deadline         time.Time
}

// NewLog returns a Log that is kept in db.
func NewLog(db *store.Store, log *slog.Logger) *Log {
	return &Log{
		store:    db,
		log:      log,
		queue:    make(chan store.KeyAction, maxQueued),
		limiters: map[string]*rate.Limiter{},
		omitted:  map[string]int64{},
	}
}

// Expect announces an action of the console. Call cancel if it does not change etcd after all.
func (l *Log) Expect(a store.KeyAction) (cancel func()) {
	l.mu.Lock()
	defer l.mu.Unlock()

	l.expected = slices.DeleteFunc(l.expected, func(e *expectation) bool { return a.Time.After(e.deadline) })
	added := &expectation{app: a.App, action: a.Action, key: a.Key, deadline: a.Time.Add(expectFor)}
	l.expected = append(l.expected, added)

	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.expected = slices.DeleteFunc(l.expected, func(e *expectation) bool { return e == added })
	}
}

// Add logs an action of the console.
func (l *Log) Add(ctx context.Context, a store.KeyAction) {
	// The action has been taken, so it is logged even if its request has ended.
	if err := l.store.AddKeyAction(context.WithoutCancel(ctx), a); err != nil {
		l.log.Error("cannot log an action on a key; check the free space in --data-dir", "error", err)
	}
}

// Observe takes in an action that etcd has shown. It does not wait for the database.
func (l *Log) Observe(a store.KeyAction) {
	l.mu.Lock()
	defer l.mu.Unlock()

	i := slices.IndexFunc(l.expected, func(e *expectation) bool { return e.matches(a) })
	if i >= 0 {
		l.expected = slices.Delete(l.expected, i, i+1)
		return
	}

	if a.Action == Remove {
		a.App += outsideRemovals
	} else {
		a.App += outside
	}
	if l.limiters[a.App] == nil {
		if len(l.limiters) == maxOutsideLogs {
			return
		}
		l.limiters[a.App] = rate.NewLimiter(1, outsideBurst)
	}

	if !l.limiters[a.App].AllowN(a.Time, 1) {
		l.omitted[a.App]++
		return
	}
	select {
	case l.queue <- a:
	default:
		l.omitted[a.App]++
	}
}

func (e *expectation) matches(a store.KeyAction) bool {
	same := e.app == a.App && e.action == a.Action && e.key == a.Key
	return same && !a.Time.After(e.deadline)
}

// Run stores what Observe has taken in, until ctx ends and none is left.
func (l *Log) Run(ctx context.Context) {
	for {
		select {
		case a := <-l.queue:
			l.Add(ctx, a)
		case <-ctx.Done():
			for range len(l.queue) {
				l.Add(ctx, <-l.queue)
			}
			return
		}
	}
}

// A List is some of an app's actions, as the API shows them.
type List struct {
	Actions []store.KeyAction `json:"actions"` // newest first
	// Omitted counts the app's actions elsewhere that came too fast to be logged, since the console started.
	Omitted int64 `json:"omitted"`
}

// List returns up to limit actions from each of the app's three logs. If key is not empty, they are that key's.
func (l *Log) List(ctx context.Context, app, key string, limit int) (List, error) {
	list := List{Actions: []store.KeyAction{}}
	for _, suffix := range []string{inConsole, outside, outsideRemovals} {
		found, err := l.store.KeyActions(ctx, app+suffix, key, limit)
		if err != nil {
			return List{}, err
		}
		for _, a := range found {
			a.App = app
			list.Actions = append(list.Actions, a)
		}
	}
	slices.SortStableFunc(list.Actions, func(a, b store.KeyAction) int { return b.Time.Compare(a.Time) })

	l.mu.Lock()
	defer l.mu.Unlock()
	list.Omitted = l.omitted[app+outside] + l.omitted[app+outsideRemovals]
	return list, nil
}
