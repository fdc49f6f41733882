package worker

import (
	"cmp"
	"strings"
	"time"

	pb "google.golang.org/protobuf/proto"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
	"github.com/hotkey/hotkey/worker/internal/rank"
)

const (
	// maxSamples is how many a loop gathers before it takes the table's lock.
	maxSamples = 512
	// maxInstanceName bounds the name that a client gives itself, in bytes.
	maxInstanceName = 128
	// maxRankingText keeps a ranking within a frame, also in the console's feed.
	maxRankingText = 1 << 20
	// queryGap is the least time between two answers to one connection.
	queryGap = 100 * time.Millisecond
)

// pick gathers a report that c.sampler has not skipped.
func (l *loop) pick(c *conn, r *proto.Record, s rank.Sample) {
	s.Key = r.Key
	s.Uses, s.Step = c.sampler.Pick(min(r.Count, 1<<40))
	s.Step = max(s.Step, r.Step)
	l.samples = append(l.samples, s)
	if len(l.samples) == maxSamples {
		l.rankSamples(c)
	}
}

// rankSamples adds the gathered samples to the app's table.
func (l *loop) rankSamples(c *conn) {
	if len(l.samples) == 0 {
		return
	}
	table := c.app.ranks
	table.Add(c.senderNumber(), l.samples, l.read.now)
	if !c.knowsPatterns && table.Observed(l.read.now) {
		table.AddTraffic(c.sender, opaqueRows(l.samples), l.read.now)
	}
	c.sampler.SetStep(table.Step())

	clear(l.samples) // their keys point into the read buffer
	l.samples = l.samples[:0]
}

// senderNumber returns c's number in its app's table, which it is given when it first has something to rank.
func (c *conn) senderNumber() rank.Sender {
	if !c.isSender {
		c.isSender = true
		c.sender = c.app.ranks.AddSender(cmp.Or(c.instance, c.peer.String()))
	}
	return c.sender
}

// cutText returns a copy of at most limit bytes of text, as valid UTF-8.
func cutText(text string, limit int) string {
	return strings.Clone(strings.ToValidUTF8(text[:min(len(text), limit)], ""))
}

// handleUsage ranks uses that a client does not report. They never reach the detector.
func (l *loop) handleUsage(c *conn, f *proto.Frame) {
	r := &l.record
	wantsAll := c.app.ranks.SamplesAll(l.read.now)
	for f.Next(r) {
		if r.Count <= 0 || len(r.Key) == 0 || len(r.Key) > proto.MaxKey || c.sampler.Skips(r.Count) {
			continue
		}
		unruled := l.read.policy.RuleOf(r.Key) == nil
		if unruled && !wantsAll {
			c.sampler.Pick(r.Count) // moves on to the next gap
			continue
		}
		l.pick(c, r, rank.Sample{Usage: true, Unruled: unruled})
	}
	if f.Err() != nil {
		l.read.fault = malformedFrame
	}
}

// handleExtension takes in an EMPTY frame, which only our own clients send.
func (l *loop) handleExtension(c *conn, f *proto.Frame) {
	e, err := f.Envelope()
	if err != nil {
		l.read.fault = malformedFrame
		return
	}
	if totals := e.GetTotals(); totals != nil {
		c.app.ranks.AddTotals(totals, l.read.now)
		if totals.GetUsesLost() {
			c.app.ranks.NoteLoss(l.read.now)
		}
	}
	if report := e.GetLimitReport(); report != nil {
		l.handleLimitReport(c, report)
	}
	l.handleTraffic(c, e.GetTraffic())
	if q := e.GetRankQuery(); q != nil && !c.ranking {
		l.answerQuery(c, q)
	}
}

// answerQuery works off the loop. A connection has one query under way at most.
func (l *loop) answerQuery(c *conn, q *proto.RankQuery) {
	c.ranking = true
	wait := max(0, c.nextAnswer-l.read.now)
	c.nextAnswer = l.read.now + wait + queryGap
	name := c.app.name

	time.AfterFunc(wait, func() {
		answer := proto.NewEnvelope(proto.Type_EMPTY, "")
		answer.Ranking = l.worker.rank(name, q)
		// The asker is ours and can read any frame, so a key may even hold the delimiter.
		message, _ := pb.Marshal(answer)
		l.do(func() {
			c.ranking = false
			l.send(c, append(message, proto.Delimiter...))
		})
	})
}

// rank answers a query of the command line or the console. An app that has not connected has no keys.
func (w *Worker) rank(name string, q *proto.RankQuery) *proto.Ranking {
	ranking := &proto.Ranking{Totals: new(proto.TotalTrends)} // which shows that this is no older worker
	if a := w.apps.named(name); a != nil {
		ranking = w.rankApp(a, q)
		addLimited(ranking, a, q)
	}
	ruleCount, clients := w.apps.rulesAndClients(name)
	if clients == 0 && ranking.Sampled != nil {
		ranking.Sampled.Measuring = nil // There is nothing to wait for.
	}
	ranking.NoRules = new(ruleCount == 0)
	ranking.NoClients = new(clients == 0)
	return ranking
}

// rulesAndClients returns how many of each an app has.
func (as *apps) rulesAndClients(name string) (ruleCount, clients int) {
	as.mu.Lock()
	defer as.mu.Unlock()
	if a := as.byName[name]; a != nil {
		clients = a.connections - a.observers
	}
	set, _ := as.settings.Rules(name)
	return len(set.Rules()), clients
}

// rankApp answers a query, with what the rules and the hot set add to the table.
func (w *Worker) rankApp(a *app, q *proto.RankQuery) *proto.Ranking {
	ranking := a.ranks.Rank(q, w.now())
	silent := a.broadcaster.SilentMembers()
	ranking.SilentClients = new(int32(silent))
	if silent > 0 && !rank.IsFromSample(q) {
		w.floorsOf(a).addTo(ranking, q)
	}

	p := a.policy.Load()
	var keys []*proto.RankedKey
	text := 0
	for _, k := range ranking.Keys {
		rule := p.RuleOf([]byte(k.GetKey()))
		if rule == nil && !q.GetAll() {
			continue
		}
		nameRule(k, rule)
		hotOrPinned := a.broadcaster.IsHot(k.GetKey())
		k.Hot = new(rule.Heats() && (k.GetHot() || hotOrPinned))
		k.PinWithoutRule = new(!rule.Heats() && hotOrPinned)
		k.LowerBound = new(silent > 0 && (k.GetHot() || k.Rule == nil || k.Floor != nil))

		keys = append(keys, k)
		text += len(k.GetKey()) + len(k.GetRule())
		if len(keys) == rank.Limit(q) || text > maxRankingText {
			break
		}
	}
	ranking.Keys = keys

	for i, g := range ranking.GetSampled().GetGroups() {
		nameRule(g.Busiest, p.RuleOf([]byte(g.Busiest.GetKey())))
		text += len(g.GetName()) + len(g.Busiest.GetKey()) + len(g.Busiest.GetRule())
		if text > maxRankingText {
			ranking.Sampled.Groups = ranking.Sampled.Groups[:i+1]
			break
		}
	}
	return ranking
}

// nameRule describes a key's rule, which may be nil.
func nameRule(k *proto.RankedKey, rule *rules.Rule) {
	if rule == nil {
		return
	}
	k.Rule = new(rule.Name())
	if rule.Never {
		k.Never = new(true)
		return
	}
	k.Threshold = new(int64(rule.Threshold))
	k.Interval = new(int64(rule.Interval / time.Second))
}

// tickRankings ages every app's table.
func (w *Worker) tickRankings() {
	var tables []*rank.Table
	for _, a := range w.apps.all() {
		a.ranks.Tick(w.now())
		a.floors.forget()
		tables = append(tables, a.ranks)
	}
	rank.ShareBudget(tables)
	rank.TickLoads(tables, w.now())
}
