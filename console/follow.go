package console

import (
	"context"
	"time"

	"github.com/hotkey/hotkey/console/internal/ingest"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

const (
	mirrorTimeout      = time.Second
	mirrorPollInterval = 2 * time.Millisecond
)

// applyChanges takes in changes from etcd. Its first call has all that etcd holds.
func (c *Console) applyChanges(changes []registry.Entry) {
	ctx := context.Background() // The writes are brief, and should not be lost to a shutdown.
	now := time.Now()
	isFirst := !c.isMirrorLoaded()
	c.receiver.Cool(cooledBy(changes)...)
	for _, e := range changes {
		if !isFirst {
			c.observeActions(e, now)
		}
		if e.Kind == registry.Workers {
			c.lost.Note(e, now)
		}

		// The change log comes before the mirror, so that a page that shows new rules lists their change too.
		if err := c.storeChange(ctx, e); err != nil {
			c.log.Error("cannot store a change", "app", e.Scope, "error", err)
		}
		c.mirror.Apply(e)
	}

	if isFirst {
		if err := c.storeMissedDeletions(ctx); err != nil {
			c.log.Error("cannot store a change", "error", err)
		}
		c.receiver.RestoreHotKeys(ctx) // here, so that no removal in etcd can come before its key is listed
		close(c.mirrorLoaded)
	}
}

// cooledBy returns the keys that the changes remove or unpin.
func cooledBy(changes []registry.Entry) (keys []ingest.AppKey) {
	for _, e := range changes {
		if e.Kind == registry.Pins && !e.Pinned() {
			keys = append(keys, ingest.AppKey{App: e.Scope, Key: proto.EscapeKey(e.Name)})
		}
	}
	return keys
}

func (c *Console) isMirrorLoaded() bool {
	select {
	case <-c.mirrorLoaded:
		return true
	default:
		return false
	}
}

// storeChange writes hit counts and changes of rules to the database.
func (c *Console) storeChange(ctx context.Context, e registry.Entry) error {
	app := e.Scope
	switch e.Kind {
	case registry.HitCounts:
		if e.Deleted || c.mirror.Rules(app) == nil {
			return nil
		}
		return c.store.AddHits(ctx, app, e.Name, e.Hits())
	case registry.Rules:
		return c.store.AddRuleChange(ctx, app, e.Value, c.authors.take(e.Revision))
	default:
		return nil
	}
}

// storeMissedDeletions adds to the change log the rules that were deleted while the console was not running.
func (c *Console) storeMissedDeletions(ctx context.Context) error {
	apps, err := c.store.AppsWithChanges(ctx)
	if err != nil {
		return err
	}
	for _, app := range apps {
		if !c.mirror.Get(registry.Rules, app).Deleted {
			continue
		}
		if err := c.store.AddRuleChange(ctx, app, "", ""); err != nil {
			return err
		}
	}
	return nil
}

// awaitMirror waits a moment for the mirror to show a change that was just made, so that the next page does too.
func awaitMirror(shown func() bool) {
	deadline := time.Now().Add(mirrorTimeout)
	for !shown() && time.Now().Before(deadline) {
		time.Sleep(mirrorPollInterval)
	}
}
