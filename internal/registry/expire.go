package registry

import (
	"context"
	"time"

	"github.com/hotkey/hotkey/internal/pace"
)

const (
	// Ending pins takes a pass over all that is known, so passes are at least this far apart.
	minExpirePause = 100 * time.Millisecond
	// A follower asks etcd for the time of a lease at most this often.
	askEvery = 100 * time.Millisecond
	// It waits about this long after a question that failed.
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

// endPins tells the owner of each pin's end, whatever etcd is doing, until ctx ends.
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

// expire applies the ends that are due, and returns when the next may be, or zero for never.
func (f *Follower) expire() (next time.Time) {
	f.applying.Lock()
	defer f.applying.Unlock()
	if changes := f.view.expire(time.Now()); len(changes) > 0 {
		f.Apply(changes)
	}
	return f.view.nextEnd
}

// askForEnds learns how long the pins last whose lease IDs do not tell, until ctx ends.
// Those are written by JD's dashboard, by etcdctl and by earlier releases.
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
