package console

import (
	"context"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/hotkey/hotkey/internal/registry"
)

// A watch does not tell when a lease ends, so the console asks etcd in the background, and no page waits for that.
const (
	// A live worker's lease always has 5 s left, so an answer of this age still shows that it has not run out.
	leaseCheckInterval = 2 * time.Second
	leaseCheckTimeout  = 3 * time.Second

	pinCheckInterval = time.Second
	// Pins whose ends etcd did not tell are asked about again after this long.
	pinRetryInterval = time.Minute
)

// repeat calls step, with a pause after each call, until ctx ends.
func repeat(ctx context.Context, pause time.Duration, step func()) {
	for {
		step()
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// checkWorkerLeases tells c.lost when the workers' leases end, until ctx ends.
func (c *Console) checkWorkerLeases(ctx context.Context) {
	leases := leaseClient{config: c.config.Etcd}
	defer leases.close()

	repeat(ctx, leaseCheckInterval, func() {
		for _, lease := range c.lost.Leases() {
			asked := time.Now()
			left, err := leases.timeLeft(ctx, lease)
			if err != nil {
				c.log.Debug("cannot ask etcd about a worker's lease", "error", err)
				return
			}
			// A lease that is gone does not show whether it ran out or was given up.
			if left >= 0 {
				c.lost.SetLeaseEnd(lease, asked.Add(left))
			}
		}
	})
}

// A leaseClient asks etcd about leases. It connects when it is first used, and anew
// after a failure, as only a new client recovers from a login that etcd 3.4 has forgotten.
type leaseClient struct {
	config clientv3.Config
	client *clientv3.Client
}

// timeLeft rounds down to seconds. It is negative if there is no such lease.
func (l *leaseClient) timeLeft(ctx context.Context, lease int64) (time.Duration, error) {
	if l.client == nil {
		config := l.config
		config.Context = ctx
		config.DialTimeout = leaseCheckTimeout
		config.Logger = zap.NewNop()
		client, err := clientv3.New(config)
		if err != nil {
			return 0, err
		}
		l.client = client
	}

	attempt, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), leaseCheckTimeout)
	defer cancel()
	reply, err := l.client.TimeToLive(attempt, clientv3.LeaseID(lease))
	if err != nil {
		l.close()
		return 0, err
	}
	return time.Duration(reply.TTL) * time.Second, nil
}

func (l *leaseClient) close() {
	if l.client != nil {
		_ = l.client.Close() // It reports its own cancellation.
		l.client = nil
	}
}

// learnPinEnds finds out when the pins end that other tools have leased, until ctx ends.
func (c *Console) learnPinEnds(ctx context.Context) {
	repeat(ctx, pinCheckInterval, func() {
		for _, app := range c.mirror.AppsWithUnknownPinEnds(time.Now().Add(-pinRetryInterval)) {
			pins, err := c.registry.Read(ctx, registry.Pins.Of(app))
			if err != nil {
				return // The pages already say that etcd does not answer.
			}
			c.mirror.SetPinEnds(app, pins, time.Now())
		}
	})
}
