package registry

import (
	"context"
	"time"

	"github.com/hotkey/hotkey/internal/pace"
)

const (
	// Expiring pins scans the whole view, so scans are at least this far apart.
	minExpirePause = 100 * time.Millisecond
	// A follower asks etcd for a lease's TTL at most this often.
	askEvery = 100 * time.Millisecond
	// The approximate backoff after a TTL request fails.
	askAgainAfter = 2 * time.Second
)

// wakeForPins has endPins and askForEnds look at the view again.
func (f *Follower) wakeForPins() {
	for _, wake := range []chan struct{}{f.wakeEnder, f.wakeAsker} {
		select {
		case wake <- struct{}{}:
		default:
		}
	}
}

// endPins reports each pin's expiry to Apply, even while etcd is unreachable, until ctx ends.
func (f *Follower) endPins(ctx context.Context) {
	for {
		var due <-chan time.Time
		if next := f.expire(); !next.IsZero() {
			due = time.After(time.Until(next))
		}
		select {
		case <-ctx.Done():
		case <-f.wakeEnder:
		case <-due:
		}
		if pace.Sleep(ctx, minExpirePause) != nil {
			return
		}
	}
}

// expire reports the pins that have expired. It returns the earliest time that another may, or zero for never.
func (f *Follower) expire() (next time.Time) {
	f.applying.Lock()
	defer f.applying.Unlock()
	if changes := f.view.expire(time.Now()); len(changes) > 0 {
		f.Apply(changes)
	}
	return f.view.nextEnd
}

// askForEnds asks etcd for the TTLs of pins whose lease IDs do not encode one,
// until ctx ends. JD's dashboard, etcdctl and earlier releases write such pins.
func (f *Follower) askForEnds(ctx context.Context, r *Registry) {
	for {
		f.applying.Lock()
		lease := f.view.leaseToAsk()
		f.applying.Unlock()
		if lease == 0 {
			select {
			case <-ctx.Done():
				return
			case <-f.wakeAsker:
				continue
			}
		}

		pause := askEvery
		if err := f.askForEnd(ctx, r, lease); err != nil {
			pause = jitter(askAgainAfter)
		}
		if pace.Sleep(ctx, pause) != nil {
			return
		}
	}
}

func (f *Follower) askForEnd(ctx context.Context, r *Registry, lease int64) error {
	ttl, err := r.grantedTTL(ctx, lease)
	if err != nil {
		return err
	}

	f.applying.Lock()
	defer f.applying.Unlock()
	f.view.setTTL(lease, ttl)
	f.wakeForPins()
	return nil
}
