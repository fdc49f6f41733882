package instance

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/ratelimit"
	"github.com/hotkey/hotkey/internal/traffic"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A StandIn is the cluster of an instance in a test. It uses no network: the test
// calls its methods to do what etcd and the workers would.
type StandIn struct {
	in      *Instance
	running sync.WaitGroup
}

// NewStandIn starts an instance that has no rules yet, and returns it with its cluster. config must be complete.
func NewStandIn(config Config) (*Instance, *StandIn) {
	s := &StandIn{in: newInstance(config)}
	s.in.cluster = s
	s.running.Go(s.sweep)
	return s.in, s
}

// SetRules acts as a change of the rules in etcd.
func (s *StandIn) SetRules(list []rules.Rule) { s.in.hot.setRules(rules.NewSet(list)) }

// Pin acts as a pin of key in etcd.
func (s *StandIn) Pin(key string) { s.in.hot.pin(key, 0) }

// Heat acts as a worker's push of key. Its error says why the key stays cold.
func (s *StandIn) Heat(key string) error {
	in := s.in
	if in.alive.Err() != nil {
		return errors.New("the client is closed")
	}
	if err := proto.CheckKey(key); err != nil {
		return err
	}
	rule := in.hot.rules.Load().Match(key)
	if rule == nil {
		return errors.New("no rule matches it; add one, or give its rule prefix: true")
	}
	if rule.Never {
		return fmt.Errorf("its rule %.60q has threshold: never, or only a limit", rule.Name())
	}

	in.hot.markHot(key, RedisKey, 0, nil, time.Now())
	if in.Peek(key) == nil {
		return fmt.Errorf("%d keys are hot already; raise Config.MaxHotKeys", in.config.MaxHotKeys)
	}
	return nil
}

// Cool acts as another instance's removal of key.
func (s *StandIn) Cool(key string) { s.in.hot.remove(key) }

// Block acts as a worker's verdict that refuses key for this long. Its error says why the key cannot be refused.
func (s *StandIn) Block(key string, length time.Duration) error {
	rule := s.in.hot.rules.Load().Match(key)
	if !hasLimit(rule) {
		return errors.New("no rule gives it a limit")
	}
	s.in.applyVerdict(key, ratelimit.Verdict{Block: length, Lifetime: length, Tag: ratelimit.RateOf(rule.Limit).Tag()})
	return nil
}

// Look acts as workers that ask for a sample of the traffic, with the keys without a rule or without them.
func (s *StandIn) Look(all bool) {
	s.in.sample.wanted.Store(true)
	s.in.unruled.wanted.Store(all)
}

// Sample returns what has been picked since the last call, as it would be sent.
func (s *StandIn) Sample() []traffic.Row {
	return traffic.Thin(s.in.sample.meter.Take(), traffic.SampleSize, rand.Float64)
}

// Totals returns all that the instance would have told the workers of its totals.
func (s *StandIn) Totals() *proto.Totals { return s.in.totals().since(totals{}) }

// sweep takes the place of the reporter. It cools expired keys, and discards the uses.
func (s *StandIn) sweep() {
	in := s.in
	sweeps := time.NewTicker(sweepEvery)
	defer sweeps.Stop()
	for {
		select {
		case <-in.alive.Done():
			return
		case <-sweeps.C:
			in.tally.drain(func([]byte, *sum) {})
			in.hot.sweep(time.Now(), func(string, *HotKey, int64, int64) {})
		}
	}
}

// status claims one worker, so that an application's health check passes.
func (*StandIn) status() status { return status{workers: 1, connected: 1} }

func (*StandIn) pinsKnown() bool { return true }

func (*StandIn) unpin(ctx context.Context, _ string) error { return ctx.Err() }

// deliver has nobody to tell, but an ended context fails as it would on a real cluster.
func (*StandIn) deliver(ctx context.Context, _ link.Drop) error { return ctx.Err() }

func (s *StandIn) close() { s.running.Wait() }
