package console

import (
	"context"
	"time"

	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/internal/registry"
)

// A watch does not tell when a lease ends, so the console asks etcd in the background, and no page waits for that.
const (
	// A live worker's lease always has 5 s left, so an answer of this age still shows that it has not run out.
	leaseCheckInterval = 2 * time.Second

	pinCheckInterval = time.Second
	// Pins whose ends etcd did not tell are asked about again after this long.
	pinRetryInterval = time.Minute
)

// checkWorkerLeases tells c.lost when the workers' leases end, until ctx ends.
func (c *Console) checkWorkerLeases(ctx context.Context) {
	pace.Repeat(ctx, leaseCheckInterval, func() {
		for _, lease := range c.lost.Leases() {
			left, err := c.registry.TimeLeft(ctx, lease)
			if err != nil {
				c.log.Debug("cannot ask etcd about a worker's lease", "error", err)
				return
			}
			// A lease that is gone does not show whether it ran out or was given up.
			if left >= 0 {
				c.lost.SetLeaseEnd(lease, time.Now().Add(left))
			}
		}
	})
}

// learnPinEnds finds out when the pins end that other tools have leased, until ctx ends.
func (c *Console) learnPinEnds(ctx context.Context) {
	pace.Repeat(ctx, pinCheckInterval, func() {
		for _, app := range c.mirror.AppsWithUnknownPinEnds(time.Now().Add(-pinRetryInterval)) {
			pins, err := c.registry.Read(ctx, registry.Pins.Of(app))
			if err != nil {
				return // The pages already say that etcd does not answer.
			}
			c.mirror.SetPinEnds(app, pins, time.Now())
		}
	})
}
