package console

import (
	"sync"
)

// ruleAuthors tells the change log who saved a revision of the rules, which etcd does not know.
//
// The watch can report a revision before the write that made it has returned.
// So the lock is held across the write:
//
//	request:   lock, write to etcd ............ note the author, unlock
//	follower:            sees the revision, waits for the lock ........ takes the author
type ruleAuthors struct {
	mu         sync.Mutex
	byRevision map[int64]string
}

func newRuleAuthors() *ruleAuthors {
	return &ruleAuthors{byRevision: map[int64]string{}}
}

// writeAs runs write, and notes the author of the revision that it returns.
func (a *ruleAuthors) writeAs(author string, write func() (revision int64, err error)) (int64, error) {
	a.mu.Lock()
	defer a.mu.Unlock()

	revision, err := write()
	if err != nil {
		return 0, err
	}
	a.byRevision[revision] = author
	return revision, nil
}

// take returns and forgets the author of a revision. It returns "" for a change made outside this console.
func (a *ruleAuthors) take(revision int64) string {
	a.mu.Lock()
	defer a.mu.Unlock()

	author := a.byRevision[revision]
	delete(a.byRevision, revision)
	return author
}
