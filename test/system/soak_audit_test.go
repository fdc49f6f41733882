//go:build soak

package system

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// stampDelay allows for a push being stamped when it leaves, which on a crowded
// machine is some time after its suppression began.
const stampDelay = 500 * time.Millisecond

// An auditor listens to one worker, and checks that it invents no hot key and pushes none twice.
type auditor struct {
	t    *testing.T
	conn *link.Conn

	mu     sync.Mutex
	pushed map[string]time.Time // when each busy key last was
	pushes int
}

func startAuditor(t *testing.T, address string) *auditor {
	t.Helper()
	a := &auditor{t: t, pushed: map[string]time.Time{}}
	conn, err := link.Dial(t.Context(), address, link.Options{App: "shop", OnPush: a.check})
	testkit.Must(t, err)
	t.Cleanup(conn.Close)
	a.conn = conn
	return a
}

func (a *auditor) check(r *proto.Record) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.pushes++

	key := string(r.Key)
	switch {
	case strings.HasPrefix(key, "cold") && !r.Remove:
		a.t.Errorf("%s was invented, with count %d", key, r.Count)
	case strings.HasPrefix(key, "busy") && !r.Invalidate:
		stamp := time.UnixMilli(r.Time)
		if gap := stamp.Sub(a.pushed[key]); gap < rules.Suppression-stampDelay {
			a.t.Errorf("%s was pushed again after %v", key, gap)
		}
		a.pushed[key] = stamp
	}
}

// finish fails the test unless the auditor has heard the worker throughout.
func (a *auditor) finish() {
	a.t.Helper()
	a.mu.Lock()
	defer a.mu.Unlock()
	a.t.Logf("%d pushes checked", a.pushes)
	if a.pushes == 0 {
		a.t.Error("the auditor was sent no push")
	}
	if err := a.conn.Err(); err != nil {
		a.t.Errorf("the auditor lost its connection: %v", err)
	}
}
