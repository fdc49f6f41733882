package registry

import (
	"context"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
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

// untilPoll returns the time to the next periodic poll. Polls keep their phase through
// new watches and outages, so a fleet that reconnects together still does not poll together.
func (f *Follower) untilPoll(now time.Time) time.Duration {
	if now.Before(f.firstPoll) {
		return f.firstPoll.Sub(now)
	}
	return f.pollEvery - now.Sub(f.firstPoll)%f.pollEvery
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
