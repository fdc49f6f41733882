package registry

import (
	"context"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/hotkey/hotkey/internal/pace"
)

// trust says how far a follower relies on the pins that it knows.
type trust int

const (
	// The next poll reads the pins.
	untrusted trust = iota
	// etcd has been out of reach, and may have been restored in a way that only a read shows. The pins
	// are read at the next periodic poll: a fleet that read many pins at once would overwhelm etcd.
	doubted
	// The pins are read only if they fail a check.
	trusted
)

// firstPollAfter is random, so that instances that connect together do not poll together.
func (f *Follower) firstPollAfter() time.Duration {
	return f.pollEvery/2 + pace.Between(0, f.pollEvery)
}

// pollPeriodically returns errOutOfStep if the watch has missed anything.
func (f *Follower) pollPeriodically(ctx context.Context, r *Registry) error {
	if f.pinTrust == doubted {
		f.pinTrust = untrusted
	}
	return f.checkInStep(ctx, r, checkScan)
}

func (f *Follower) knownPins() []Entry {
	f.applying.Lock()
	defer f.applying.Unlock()
	return f.view.pins()
}

// poll returns what etcd holds. It reads the pins only if they are untrusted, or fail the check.
func (f *Follower) poll(ctx context.Context, r *Registry, check pinCheck) (*snapshot, error) {
	if f.pinTrust != untrusted {
		held, err := r.readCheckingPins(ctx, f.Sources, f.knownPins(), check)
		if err != nil {
			return nil, err
		}
		if held != nil && !f.isOtherHistory(held.header) {
			return held, nil
		}
		f.pinTrust = untrusted
	}

	held, err := r.read(ctx, f.Sources)
	if err != nil {
		return nil, err
	}
	f.pinsReadAt = held.header.Revision
	f.pinTrust = trusted
	return held, nil
}

// isOtherHistory says whether a reply comes from another cluster than the last, or from one that has been restored.
func (f *Follower) isOtherHistory(header *etcdserverpb.ResponseHeader) bool {
	// A restored etcd may already be past the last known revision, but its raft term starts over.
	wentBack := header.Revision < f.revision || header.RaftTerm < f.term
	return wentBack || header.ClusterId != f.ClusterID()
}
