// Package bench measures workers, ours or JD's, with synthetic load and with
// traces, and tries rules on a trace without any cluster.
//
// It counts only what a worker confirms. A marker key is sent behind the
// reports, under a rule that needs one use from every connection, so the
// marker's push proves that all before it was read.
package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A Target is the workers to measure.
type Target struct {
	// Etcd is where they find their rules. The benchmark writes rules for apps of its own, and removes them.
	Etcd clientv3.Config
	// Workers are their addresses: by default, those of all shared workers in etcd.
	Workers []string
	// PID, if the one worker runs on this Linux machine, lets its CPU time and memory be measured.
	PID int
	// Progress, if set, is told what is going on.
	Progress func(string)
}

func (t Target) progress(format string, args ...any) {
	if t.Progress != nil {
		t.Progress(fmt.Sprintf(format, args...))
	}
}

const (
	// patience is how long a worker may take to confirm.
	patience  = time.Minute
	appPrefix = "bench"
	// The bench's own keys start with a control character, which no trace's keys are likely to.
	probePrefix  = "\x01probe"
	markerPrefix = "\x01mark"
)

// A run is a set of apps that exist for one measurement.
type run struct {
	Target
	apps     []string
	registry *registry.Registry
	cleanUp  []func()
}

// begin creates apps with these rules, and waits until every worker applies
// them. A marker is pushed once it has come from markerUses connections.
func (t Target) begin(ctx context.Context, apps int, list []rules.Rule, markerUses int) (_ *run, err error) {
	r := &run{Target: t}
	if r.registry, err = registry.Open(t.Etcd); err != nil {
		return nil, err
	}
	r.cleanUp = []func(){r.registry.Close}
	defer func() {
		if err != nil {
			r.end()
		}
	}()
	if len(r.Workers) == 0 {
		if r.Workers, err = r.registry.Serving(ctx, registry.DefaultGroup); err != nil {
			return nil, err
		}
	}
	if t.PID != 0 && len(r.Workers) > 1 {
		return nil, errors.New("a process id stands for one worker; name it with --worker")
	}
	list = append(list,
		rules.Rule{Key: probePrefix, Prefix: true, Interval: time.Second, Threshold: 1, Duration: time.Second},
		rules.Rule{Key: markerPrefix, Prefix: true, Interval: rules.MaxInterval, Threshold: markerUses, Duration: time.Second})
	stored, name := map[string]string{}, appPrefix+strings.ToLower(rand.Text()[:4])
	for i := range apps {
		r.apps = append(r.apps, fmt.Sprintf("%s%03d", name, i))
		stored[registry.Rules.Key(r.apps[i], "")] = string(rules.Marshal(list))
	}
	// The lease removes the rules even if this process is killed.
	claim := r.registry.NewClaim(24 * time.Hour)
	r.cleanUp = append(r.cleanUp, func() { _ = claim.Release() })
	if err := claim.Renew(ctx, stored); err != nil {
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

func (r *run) end() {
	for i := len(r.cleanUp) - 1; i >= 0; i-- {
		r.cleanUp[i]()
	}
}

func awaitRules(ctx context.Context, worker, app string) error {
	pushed := make(chan struct{}, 1)
	c, err := dial(ctx, worker, app, func(*proto.Record) { signal(pushed, struct{}{}) })
	if err != nil {
		return err
	}
	defer c.close()
	for i, deadline := 0, time.Now().Add(patience); time.Now().Before(deadline); i++ {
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
	return fmt.Errorf("worker %s does not apply the benchmark's rules; check that it is a shared worker, and uses this etcd", worker)
}

// signal sends on a buffered channel unless it is full.
func signal[T any](c chan<- T, value T) {
	select {
	case c <- value:
	default:
	}
}

// sleepUntil returns early, with an error, if ctx ends.
func sleepUntil(ctx context.Context, t time.Time) error {
	if wait := time.Until(t); wait > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(wait):
		}
	}
	return ctx.Err()
}
