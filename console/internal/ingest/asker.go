package ingest

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

const (
	// answerTimeout is how long a question waits for the workers.
	answerTimeout = time.Second
	// For shareFor after a question is asked, viewers with the same query share its answers.
	shareFor = 500 * time.Millisecond
	// maxQuestions is how many different questions viewers can ask within answerTimeout.
	maxQuestions = 128
	// maxOutbox is how many frames may wait for a worker to read them. Further ones are dropped.
	maxOutbox = 256
)

// An asker sends questions down every feed, and gathers the answers.
//
// A worker that ranks answers every question, in order. So a feed with an overdue
// answer is neither asked nor waited for until that answer comes. For JD's workers
// and our older ones that is never, and they delay only the first second's questions.
type asker struct {
	mu     sync.Mutex
	peers  map[*peer]struct{}
	lastID uint64
	open   map[uint64]*question // those that still take answers, by ID
	shared []*question          // the viewers' recent questions, oldest first
}

// A peer is the worker at the other end of a feed. The asker's mutex guards all but its outbox.
type peer struct {
	outbox chan []byte
	worker string       // its address, which is known from its first answer on
	owes   []owedAnswer // oldest first
}

type owedAnswer struct {
	id  uint64
	due time.Time
}

// A question is one query, as put to all workers. Once done is closed, it no longer changes.
type question struct {
	id    uint64
	app   string
	query top.Query
	asked time.Time
	done  chan struct{}

	waitingFor map[*peer]struct{}
	rankings   map[string]*proto.Ranking // by the worker's address
	// unanswered has the worker's address of each feed that gave no answer, or "" if it has never given one.
	unanswered []string
}

func newAsker() *asker {
	return &asker{peers: map[*peer]struct{}{}, open: map[uint64]*question{}}
}

// send says whether there was room for the frame.
func (p *peer) send(frame []byte) bool {
	select {
	case p.outbox <- frame:
		return true
	default:
		return false
	}
}

func (p *peer) overdue(now time.Time) bool { return len(p.owes) > 0 && !now.Before(p.owes[0].due) }

func (a *asker) addPeer() *peer {
	a.mu.Lock()
	defer a.mu.Unlock()
	p := &peer{outbox: make(chan []byte, maxOutbox)}
	a.peers[p] = struct{}{}
	return p
}

// removePeer ends all waiting for p. The asker sends it nothing more.
func (a *asker) removePeer(p *peer) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.peers, p)
	for _, q := range a.open {
		if _, waiting := q.waitingFor[p]; waiting {
			q.unanswered = append(q.unanswered, p.worker)
			a.stopWaiting(q, p)
		}
	}
}

// ask puts a new question.
func (a *asker) ask(app string, query top.Query) *question {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.askLocked(app, query, time.Now())
}

// askShared returns a recent question with this query, or else puts a new one. It returns nil if there are too many.
func (a *asker) askShared(app string, query top.Query) *question {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := time.Now()
	a.shared = slices.DeleteFunc(a.shared, func(q *question) bool { return now.Sub(q.asked) >= answerTimeout })

	for _, q := range a.shared {
		if q.app == app && q.query == query && now.Sub(q.asked) < shareFor {
			return q
		}
	}
	if len(a.shared) == maxQuestions {
		return nil
	}

	q := a.askLocked(app, query, now)
	a.shared = append(a.shared, q)
	return q
}

func (a *asker) askLocked(app string, query top.Query, now time.Time) *question {
	a.lastID++
	q := &question{
		id:         a.lastID,
		app:        app,
		query:      query,
		asked:      now,
		done:       make(chan struct{}),
		waitingFor: map[*peer]struct{}{},
		rankings:   map[string]*proto.Ranking{},
	}

	call := &feed.RankCall{ID: q.id, App: app, Query: query.Proto()}
	frame := feed.Message{Type: feed.Rank, Rank: call}.Encode()
	for p := range a.peers {
		if p.overdue(now) || !p.send(frame) {
			q.unanswered = append(q.unanswered, p.worker)
			continue
		}
		p.owes = append(p.owes, owedAnswer{id: q.id, due: now.Add(answerTimeout)})
		q.waitingFor[p] = struct{}{}
	}

	if len(q.waitingFor) == 0 {
		close(q.done)
		return q
	}
	a.open[q.id] = q
	time.AfterFunc(answerTimeout, func() { a.timeOut(call.ID) })
	return q
}

// receive takes in an answer. One to a question that p does not owe is ignored.
func (a *asker) receive(p *peer, answer *feed.RankCall) {
	a.mu.Lock()
	defer a.mu.Unlock()
	i := slices.IndexFunc(p.owes, func(owed owedAnswer) bool { return owed.id == answer.ID })
	if i < 0 || answer.Ranking == nil {
		return
	}
	p.owes = p.owes[i+1:]
	p.worker = answer.Worker

	if q := a.open[answer.ID]; q != nil {
		// A worker that has reconnected may have two feeds for a moment, and must count once.
		q.rankings[p.worker] = answer.Ranking
		a.stopWaiting(q, p)
	}
}

func (a *asker) timeOut(id uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	q := a.open[id]
	if q == nil {
		return
	}
	for p := range q.waitingFor {
		q.unanswered = append(q.unanswered, p.worker)
		a.stopWaiting(q, p)
	}
}

// stopWaiting ends q if p was the last that it waited for.
func (a *asker) stopWaiting(q *question, p *peer) {
	delete(q.waitingFor, p)
	if len(q.waitingFor) == 0 {
		delete(a.open, q.id)
		close(q.done)
	}
}

// wait returns true when q is done, which is within answerTimeout, or false if ctx ends first.
func (q *question) wait(ctx context.Context) bool {
	select {
	case <-q.done:
		return true
	case <-ctx.Done():
		return false
	}
}

// list joins the answers to a question that is done. Each call returns a list of its own.
func (q *question) list(missing []top.Missing) top.List {
	var rankings []*proto.Ranking
	for _, worker := range slices.Sorted(maps.Keys(q.rankings)) {
		rankings = append(rankings, q.rankings[worker])
	}
	return top.Join(q.query, rankings, missing)
}
