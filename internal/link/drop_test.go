package link

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
)

// firstWorkersKey hashes to 120, which any small number of workers divides.
const firstWorkersKey = "x"

// registerWithFirstDown lists n workers, and returns those that listen, in sharding order.
func (p *testPool) registerWithFirstDown(n int) []*testkit.FakeWorker {
	var workers []*testkit.FakeWorker
	for range n {
		workers = append(workers, testkit.StartFakeWorker(p.t))
	}
	slices.SortFunc(workers, func(a, b *testkit.FakeWorker) int { return strings.Compare(a.Address, b.Address) })
	workers[0].StopListening()
	for _, w := range workers {
		p.register(registry.DefaultGroup, w)
	}
	return workers[1:]
}

func (p *testPool) startRemoval() <-chan error {
	return testkit.InBackground(func() error { return p.Deliver(p.t.Context(), Drop{Key: firstWorkersKey}) })
}

func TestTwoStandInsConfirmADropAndOneOfThemGetsTheOriginal(t *testing.T) {
	t.Parallel()
	p := startPool(t)
	others := p.registerWithFirstDown(3)
	ends := []testkit.WorkerEnd{others[0].Admit(), others[1].Admit()}
	p.awaitUp(others...)

	done := p.startRemoval()
	var reports []<-chan *proto.Key
	for _, end := range ends {
		reports = append(reports, testkit.InBackground(func() *proto.Key {
			defer end.AnswerPings()
			return end.ReadReport()
		}))
	}
	testkit.Must(t, testkit.Receive(t, done))
	if first, second := testkit.Receive(t, reports[0]), testkit.Receive(t, reports[1]); first.GetCopy() == second.GetCopy() {
		t.Errorf("the workers read %v and %v", first, second)
	}
}

func TestOneStandInIsSentADropButCannotConfirmIt(t *testing.T) {
	t.Parallel()
	p := startPool(t)
	other := p.registerWithFirstDown(2)[0]
	end := other.Admit()
	p.awaitUp(other)

	done := p.startRemoval()
	if got := end.ReadReport(); got.GetKey() != firstWorkersKey {
		t.Errorf("the worker read %v", got)
	}
	end.AnswerPings()
	err := testkit.Receive(t, done)
	if !errors.Is(err, ErrUnconfirmed) {
		t.Errorf("Deliver = %v", err)
	}
	testkit.ExpectError(t, err, "connection refused")
}
