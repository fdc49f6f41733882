package ingest

import (
	"context"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/rules"
)

// After a restart, hot keys are looked for among this many detections.
const restoreDetections = 50_000

// An AppKey names a key of an app, in its wire form.
type AppKey struct{ App, Key string }

// Cool takes keys off the list of hot keys, and stores that so that a restart does not bring them back.
func (r *Receiver) Cool(keys ...AppKey) {
	var cooled []store.CooledKey
	for _, k := range keys {
		if pushed, wasHot := r.hot.Remove(k.App, k.Key); wasHot {
			cooled = append(cooled, store.CooledKey{App: k.App, Key: k.Key, Pushed: pushed})
		}
	}
	if len(cooled) == 0 {
		return
	}
	if err := r.store.AddCooledKeys(context.Background(), cooled); err != nil {
		r.log.Error("cannot store that keys have cooled; check the free space in --data-dir", "error", err)
	}
}

// RestoreHotKeys finds in the history, after a restart, the keys that are still hot.
func (r *Receiver) RestoreHotKeys(ctx context.Context) {
	if err := r.restore(ctx); err != nil {
		r.log.Error("cannot read the history", "error", err)
	}
}

func (r *Receiver) restore(ctx context.Context) error {
	filter := store.Filter{Apps: store.AllApps, From: time.Now().Add(-store.RestorePeriod)}
	recent, err := r.store.Search(ctx, filter, restoreDetections)
	if err != nil {
		return err
	}
	recent, err = r.store.WithoutCooled(ctx, recent)
	if err != nil {
		return err
	}

	byApp := map[string][]store.Detection{}
	for _, d := range recent {
		byApp[d.App] = append(byApp[d.App], d)
	}
	for app, detections := range byApp {
		if err := r.restoreApp(ctx, app, detections); err != nil {
			return err
		}
	}
	return nil
}

// restoreApp gives each detection the duration that its rule had at the time, as a
// longer duration does not apply to a key that is already hot. They must be newest first.
func (r *Receiver) restoreApp(ctx context.Context, app string, detections []store.Detection) error {
	changes, err := r.store.RuleChanges(ctx, app)
	if err != nil {
		return err
	}

	current := r.rulesOf(app)
	inForce := current
	for _, d := range detections {
		for len(changes) > 1 && changes[0].Time.After(d.Time) {
			changes = changes[1:]
			list, _ := rules.Load([]byte(changes[0].Value), current.Rules()) // Its faults were shown at the time.
			inForce = rules.NewSet(list)
		}
		rule := inForce.Match(d.Key)
		if rule.Heats() && time.Since(d.Time) < rule.Duration {
			r.markHot(d, rule.Duration)
		}
	}
	return nil
}
