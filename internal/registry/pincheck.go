package registry

import (
	"context"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// A pinCheck is how a poll compares etcd's pins with the known ones, in place of reading them. Each
// asks whether the newest known pin is unchanged, which finds a restore, and whether there are as many pins.
type pinCheck int

const (
	// checkCount asks nothing else, so etcd only walks its index. It misses overwrites,
	// and so is only for a follower that is about to replay the events that it missed.
	checkCount pinCheck = iota
	// checkScan also asks whether any pin is newer. etcd loads every pin for that, but sends none.
	checkScan
)

// A pinSummary is what etcd is asked to confirm about one source of Pins.
type pinSummary struct {
	source Source
	count  int64
	newest Entry // zero if there are no pins
}

func summarize(source Source, pins []Entry) pinSummary {
	summary := pinSummary{source: source}
	for _, pin := range pins {
		if source.scope != "" && source.scope != pin.Scope {
			continue
		}
		summary.count++
		if pin.Revision > summary.newest.Revision {
			summary.newest = pin
		}
	}
	return summary
}

// conditions hold if etcd has the newest pin as it is known. The revision is not enough, as a restored etcd reuses it.
func (s pinSummary) conditions() []clientv3.Cmp {
	if s.count == 0 {
		return nil
	}
	pin := s.newest
	return []clientv3.Cmp{
		clientv3.Compare(clientv3.ModRevision(pin.key), "=", pin.Revision),
		clientv3.Compare(clientv3.Value(pin.key), "=", pin.Value),
		clientv3.Compare(clientv3.LeaseValue(pin.key), "=", pin.Lease),
	}
}

// question asks how many pins there are and, in a scan, for one that is newer than
// the newest known. etcd counts the keys of a range before it filters them.
func (s pinSummary) question(check pinCheck) clientv3.Op {
	key, options := s.source.keyRange()
	if check == checkScan {
		newer := clientv3.WithMinModRev(s.newest.Revision + 1)
		options = append(options, newer, clientv3.WithKeysOnly(), clientv3.WithLimit(1))
	} else {
		options = append(options, clientv3.WithCountOnly())
	}
	return clientv3.OpGet(key, options...)
}

// readCheckingPins takes the place of Registry.read for a caller that knows the pins. It reads
// the other sources, and adds the known pins. It returns nil if those fail the check.
func (r *Registry) readCheckingPins(
	ctx context.Context, sources []Source, known []Entry, check pinCheck,
) (*snapshot, error) {
	var others []Source
	var conditions []clientv3.Cmp
	var gets, questions []clientv3.Op
	var counts []int64 // the right answers to the questions
	for _, source := range sources {
		if source.kind != Pins {
			others = append(others, source)
			gets = append(gets, source.get())
			continue
		}
		summary := summarize(source, known)
		conditions = append(conditions, summary.conditions()...)
		questions = append(questions, summary.question(check))
		counts = append(counts, summary.count)
	}

	reply, err := r.getIf(ctx, conditions, slices.Concat(gets, questions))
	if err != nil || !reply.Succeeded {
		return nil, err
	}
	for i, response := range reply.Responses[len(gets):] {
		answer := response.GetResponseRange()
		if answer.Count != counts[i] || len(answer.Kvs) > 0 {
			return nil, nil
		}
	}

	held := newSnapshot(others, reply)
	held.entries = append(held.entries, known...)
	return held, nil
}
