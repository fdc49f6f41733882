package worker

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/panjf2000/gnet/v2"
)

// turnEvery is for a loop with 400 connections.
const turnEvery = 2 * time.Millisecond

// heldTasks stands in for gnet's loop, and keeps the tasks for the test to run.
type heldTasks struct {
	gnet.EventLoop
	tasks []gnet.Runnable
}

func (h *heldTasks) Execute(_ context.Context, task gnet.Runnable) error {
	h.tasks = append(h.tasks, task)
	return nil
}

// A restingLoop is a loop that the test turns by hand.
type restingLoop struct {
	*loop
	held *heldTasks
}

func newRestingLoop(t *testing.T, connections int) restingLoop {
	l := restingLoop{loop: newLoop(idleWorker(t, Limits{}, "[]"), 0), held: new(heldTasks)}
	l.events = l.held
	for range connections {
		l.conns[new(conn)] = struct{}{}
	}
	time.Sleep(time.Second)
	l.turn(100, 0) // so that a rest has just ended
	return l
}

// turn makes two reads and runs the tasks that they queue. It returns how long those took.
func (l restingLoop) turn(size int, drops uint64) time.Duration {
	for range 2 {
		l.read = reading{now: l.worker.now()}
		l.read.outcomes[removal] = drops
		l.planRest(size)
	}
	start := time.Now()
	tasks := l.held.tasks
	l.held.tasks = nil
	for _, task := range tasks {
		_ = task.Run(context.Background()) // Ours return no error.
	}
	return time.Since(start)
}

func TestOnlyALoopWithManyQuietConnectionsRests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		expect := func(what string, got, want time.Duration) {
			t.Helper()
			if got != want {
				t.Errorf("%s: the loop rested for %v, want %v", what, got, want)
			}
		}
		expect("few connections", newRestingLoop(t, 199).turn(100, 0), 0)
		expect("a crowd", newRestingLoop(t, 10_000).turn(100, 0), maxTurn)

		l := newRestingLoop(t, 400)
		expect("many connections", l.turn(100, 0), turnEvery)
		time.Sleep(turnEvery / 4)
		expect("after a short turn", l.turn(100, 0), turnEvery*3/4)
		time.Sleep(turnEvery)
		expect("after a long turn", l.turn(100, 0), 0)

		for what, alarm := range map[string]func() time.Duration{
			"a drop":      func() time.Duration { return l.turn(100, 1) },
			"a bulk read": func() time.Duration { return l.turn(bulkRead, 0) },
		} {
			expect(what, alarm(), 0)
			expect("soon after "+what, l.turn(100, 0)+l.turn(100, 0), 0)
			time.Sleep(alertFor)
			expect("long after "+what, l.turn(100, 0)+l.turn(100, 0), turnEvery)
		}
	})
}

func TestATaskEndsARest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newRestingLoop(t, 400)
		rested := make(chan time.Duration)
		go func() { rested <- l.turn(100, 0) }()
		time.Sleep(turnEvery / 4)
		synctest.Wait()
		l.do(func() {})
		if got := <-rested; got != turnEvery/4 {
			t.Errorf("the loop rested for %v", got)
		}
	})
}
