package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

const (
	appPrefix = "bench"

	// The benchmark's own keys start with a control character, which no trace's keys are likely to.
	// A probe is pushed at its first use, and a marker once every connection has sent it.
	probePrefix  = "\x01probe"
	markerPrefix = "\x01mark"

	// rulesLease removes the benchmark's rules even if this process is killed.
	rulesLease = 24 * time.Hour
)

// A run is a set of apps that exist for one measurement.
type run struct {
	Target
	apps     []string
	registry *registry.Registry
	cleanups []func()
}

// begin creates apps with these rules, and waits until every worker applies
// them. A marker is pushed once it has come from markerUses connections.
func (t Target) begin(ctx context.Context, apps int, list []rules.Rule, markerUses int) (_ *run, err error) {
	reg, err := registry.Open(t.Etcd)
	if err != nil {
		return nil, err
	}
	r := &run{Target: t, registry: reg}
	r.atEnd(reg.Close)
	defer func() {
		if err != nil {
			r.end()
		}
	}()

	if len(r.Workers) == 0 {
		r.Workers, err = reg.Serving(ctx, registry.DefaultGroup)
		if err != nil {
			return nil, err
		}
	}
	if t.PID != 0 && len(r.Workers) > 1 {
		return nil, errors.New("a process id stands for one worker; name it with --worker")
	}

	if err := r.createApps(ctx, apps, slices.Concat(list, ownRules(markerUses))); err != nil {
		return nil, err
	}
	for _, worker := range r.Workers {
		for _, app := range r.apps {
			if err := awaitRules(ctx, worker, app); err != nil {
				return nil, err
			}
		}
	}
	return r, nil
}

// ownRules returns the rules for probes and markers. Their interval is the
// longest, as real clients report at the pace of their app's shortest.
func ownRules(markerUses int) []rules.Rule {
	return []rules.Rule{
		{Key: probePrefix, Prefix: true, Interval: rules.MaxInterval, Threshold: 1, Duration: time.Second},
		{Key: markerPrefix, Prefix: true, Interval: rules.MaxInterval, Threshold: markerUses, Duration: time.Second},
	}
}

// createApps stores the same rules for n new apps, until the run ends.
func (r *run) createApps(ctx context.Context, n int, list []rules.Rule) error {
	runName := appPrefix + strings.ToLower(rand.Text()[:4])
	value := string(rules.Marshal(list))
	entries := map[string]string{}
	for i := range n {
		app := fmt.Sprintf("%s%03d", runName, i)
		r.apps = append(r.apps, app)
		entries[registry.Rules.Key(app, "")] = value
	}

	claim := r.registry.NewClaim(rulesLease)
	r.atEnd(func() { _ = claim.Release() })
	return claim.Renew(ctx, entries)
}

// atEnd adds to what end does.
func (r *run) atEnd(cleanup func()) {
	r.cleanups = append(r.cleanups, cleanup)
}

// end undoes the run, last step first.
func (r *run) end() {
	for _, cleanup := range slices.Backward(r.cleanups) {
		cleanup()
	}
}

// awaitRules sends probes until one is pushed, which shows that the worker has the app's rules.
func awaitRules(ctx context.Context, worker, app string) error {
	pushed := make(chan struct{}, 1)
	c, err := dial(ctx, worker, app, func(*proto.Record) { trySend(pushed, struct{}{}) })
	if err != nil {
		return err
	}
	defer c.close()

	deadline := time.Now().Add(workerTimeout)
	for i := 0; time.Now().Before(deadline); i++ {
		if err := c.report(fmt.Sprint(probePrefix, "rules", i)); err != nil {
			return err
		}
		select {
		case <-pushed:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(20 * time.Millisecond):
		}
	}
	return fmt.Errorf("worker %s does not apply the benchmark's rules; "+
		"check that it is a shared worker, and uses this etcd", worker)
}

// checkPacked fails unless every worker reads packed reports. Any other would skip them, and seem very fast.
func (r *run) checkPacked(ctx context.Context) error {
	for _, worker := range r.Workers {
		conn, err := link.Dial(ctx, worker, link.Options{App: r.apps[0]})
		if err != nil {
			return err
		}
		conn.Close()
		if !conn.TakesPacked() {
			return fmt.Errorf("worker %s does not read packed reports; leave out --packed", worker)
		}
	}
	return nil
}
