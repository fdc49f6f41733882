package instance

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/ratelimit"
	"github.com/hotkey/hotkey/internal/traffic"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// limits is an instance's state of its rate limits. It takes no memory until a key with a limit is used or judged.
type limits struct {
	started time.Time
	exempt  atomic.Pointer[map[string]bool] // the ignored keys that have a limit; nil if there is none
	local   atomic.Pointer[ratelimit.Local]
	making  sync.Once
}

func (l *limits) now() time.Duration { return time.Since(l.started) }

func (l *limits) getLocal() *ratelimit.Local {
	l.making.Do(func() { l.local.Store(ratelimit.NewLocal(ratelimit.LocalSlots, rand.Float64)) })
	return l.local.Load()
}

func (l *limits) totals() ratelimit.Totals {
	if local := l.local.Load(); local != nil {
		return local.Totals()
	}
	return ratelimit.Totals{}
}

// Allow decides on n requests for key. n is from 1 to math.MaxInt32. See client.Client.AllowN.
//
// The requests count as uses in rankings, unless the key can be hot: then its uses are what makes it so.
func (in *Instance) Allow(key string, n int64) (ok bool, retryAfter time.Duration) {
	rule := in.hot.rules.Load().Match(key)
	if rule == nil {
		in.countUnruled(key, n)
	}
	if in.Observed() && (rule == nil || (hasLimit(rule) && rule.Never)) {
		in.Observe(key, "", traffic.Load{Uses: traffic.Count{Sum: float64(n)}})
	}
	if !hasLimit(rule) {
		return true, 0
	}

	l := &in.limits
	if exempt := l.exempt.Load(); exempt != nil && (*exempt)[key] {
		return true, 0
	}
	return l.getLocal().Allow(key, ratelimit.RateOf(rule.Limit), n, l.now())
}

// applyVerdict ignores a key that has no limit here.
func (in *Instance) applyVerdict(key string, v ratelimit.Verdict) {
	if rule := in.hot.rules.Load().Match(key); hasLimit(rule) {
		in.limits.getLocal().Apply(key, ratelimit.RateOf(rule.Limit), v, in.limits.now())
	}
}

func hasLimit(rule *rules.Rule) bool { return rule != nil && rule.Limit.IsSet() }

// applyLimits takes in a worker's verdicts, or its list of exempt keys.
func (n *network) applyLimits(e *proto.Envelope, from *link.Conn) error {
	if e.GetExempt() != nil {
		n.in.setExempt(e.GetExempt().GetKeys())
	}
	routes := n.pool.Routes()
	return ratelimit.ReadVerdicts(e.GetVerdicts(), func(text []byte, v ratelimit.Verdict) {
		// A worker that a key has left sees its demand end, and would free it.
		if key := view(text); routes.ForLimit(proto.EscapeKey(key)) == from {
			n.in.applyVerdict(key, v)
		}
	})
}

func (in *Instance) setExempt(keys [][]byte) {
	if len(keys) == 0 {
		in.limits.exempt.Store(nil)
		return
	}
	exempt := make(map[string]bool, len(keys))
	for _, key := range keys {
		exempt[string(key)] = true
	}
	in.limits.exempt.Store(&exempt)
}

// view returns text as a string, for a callee that does not keep it. A copy would allocate.
func view(text []byte) string { return unsafe.String(unsafe.SliceData(text), len(text)) }

// A limitSender reports what the instance has admitted and refused. It belongs to the reporter.
type limitSender struct {
	in      *Instance
	last    time.Duration
	routes  *link.Routes
	writers map[*link.Conn]*ratelimit.ReportWriter // used again for as long as the routes stay the same
}

// queue queues the counts since its last call. Those that no worker takes are lost, so their keys are limited only here.
func (s *limitSender) queue(routes *link.Routes) {
	now := s.in.limits.now()
	length := now - s.last
	s.last = now
	local := s.in.limits.local.Load()
	if local == nil {
		return
	}

	if routes != s.routes {
		s.routes = routes
		s.writers = map[*link.Conn]*ratelimit.ReportWriter{}
		for _, conn := range routes.Up {
			s.writers[conn] = new(ratelimit.ReportWriter)
		}
	}
	for _, w := range s.writers {
		w.Begin(now, length)
	}
	local.Drain(func(key []byte, c ratelimit.Count) {
		if conn := routes.ForLimit(proto.EscapeKey(view(key))); conn != nil {
			s.writers[conn].Add(key, c)
		}
	})
	for conn, w := range s.writers {
		if frames := w.Flush(); len(frames) > 0 {
			_ = conn.QueueUnlessBehind(frames) // A worker that is so far behind would find them too old.
		}
	}
}
