package track

import (
	"fmt"
	"testing"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// A costCase is what happens to some workers from time 0 on, and what that has cost by 24 s.
type costCase struct {
	name    string
	workers []string
	play    func(s *scene)
	want    []reload
}

func runCostCases(t *testing.T, cases []costCase) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			s := newScene(t, c.workers...)
			c.play(s)
			s.at(24).expect(c.want...)
		})
	}
}

func TestOrdinaryChangesCostNothing(t *testing.T) {
	restart := func(s *scene, at float64, from, to string) {
		s.at(at).stop(from)
		s.at(at + 3).startWorker(to)
	}
	runCostCases(t, []costCase{
		{name: "a worker is added", workers: []string{"a", "b"}, play: func(s *scene) { s.startWorker("c") }},
		{name: "a worker leaves", workers: []string{"a", "b"}, play: func(s *scene) { s.stop("a") }},
		{name: "the only worker restarts", workers: []string{"a"}, play: func(s *scene) { restart(s, 0, "a", "a") }},
		{name: "the only worker moves", workers: []string{"a"}, play: func(s *scene) { restart(s, 0, "a", "b") }},
		{name: "three restart in turn", workers: []string{"a", "b", "c"}, play: func(s *scene) {
			restart(s, 0, "a", "a")
			restart(s, 4, "b", "d")
			restart(s, 8, "c", "c")
		}},
		{name: "all move while the instance has lost etcd", workers: []string{"a", "b"}, play: func(s *scene) {
			s.etcd.Followed = false
			restart(s, 0, "a", "c")
			restart(s, 5, "b", "d")
		}},
		{name: "a dedicated worker takes over", workers: []string{"a", "b"}, play: func(s *scene) {
			clear(s.leases)
			s.startWorker("c")
			s.at(5).disconnect("a")
			s.disconnect("b")
		}},
	})
}

func TestHarmlessFaultsCostNothing(t *testing.T) {
	runCostCases(t, []costCase{
		{name: "every connection is reset", workers: []string{"a", "b"}, play: func(s *scene) {
			s.disconnect("a")
			s.disconnect("b")
		}},
		{name: "a connection is reset as its worker stops", workers: []string{"a", "b"}, play: func(s *scene) {
			s.disconnect("a")
			s.stop("a")
		}},
		{name: "a worker is out of reach for 8 s", workers: []string{"a", "b"}, play: func(s *scene) {
			s.cut("a")
			s.at(8).heal("a")
		}},
		{name: "etcd is down", workers: []string{"a", "b"}, play: func(s *scene) {
			s.etcd.Followed = false
			s.processes["a"].unsure = true
			s.processes["b"].unsure = true
			s.at(12).disconnect("a")
		}},
		{name: "etcd loses every listing", workers: []string{"a", "b"}, play: func(s *scene) {
			s.unlist("a")
			s.unlist("b")
		}},
		{name: "a stalled watch brings old news", workers: []string{"a", "b"}, play: func(s *scene) {
			s.etcd.Followed = false
			old := s.listings()
			s.stop("a")
			s.startWorker("a")
			s.at(5).tracker.SetRoster(old, 2, s.now)
		}},
	})
}

func TestACrashCostsTheWorkersShareOnce(t *testing.T) {
	// The worker is last heard at 0, and dies at 0.5.
	returns := []struct {
		name     string
		play     func(s *scene)
		reloadAt float64
	}{
		{name: "returns at once", reloadAt: 1, play: func(s *scene) { s.at(1).startWorker("a") }},
		{name: "returns at another address", reloadAt: 7.5, play: func(s *scene) {
			s.at(1).startWorker("z")
			s.at(7.5).unlist("a")
		}},
		{name: "returns as its lease runs out", reloadAt: 8.5, play: func(s *scene) { s.at(9).startWorker("a") }},
		{name: "is unlisted late and then returns", reloadAt: 8.5, play: func(s *scene) {
			s.at(9).unlist("a")
			s.at(9.5).startWorker("a")
		}},
	}
	var cases []costCase
	for _, workers := range [][]string{{"a"}, {"a", "b"}, {"a", "b", "c"}} {
		for _, r := range returns {
			cases = append(cases, costCase{
				name:    fmt.Sprintf("one of %d %s", len(workers), r.name),
				workers: workers,
				want:    []reload{reloadOf(r.reloadAt, shard{index: 0, n: len(workers)})},
				play: func(s *scene) {
					s.at(0.5).kill("a")
					r.play(s)
				},
			})
		}
	}
	runCostCases(t, cases)
}

func TestWhatOtherFaultsCost(t *testing.T) {
	three := []string{"a", "b", "c"}
	firstOfTwo := shard{index: 0, n: 2}
	firstOfThree := shard{index: 0, n: 3}
	secondOfThree := shard{index: 1, n: 3}
	runCostCases(t, []costCase{{
		name:    "a worker dies and never returns",
		workers: three,
		want:    []reload{reloadOf(7, firstOfThree)},
		play: func(s *scene) {
			s.kill("a")
			s.at(7).unlist("a")
		},
	}, {
		name:    "a worker dies and returns long after its lease",
		workers: three,
		want:    []reload{reloadOf(7, firstOfThree)},
		play: func(s *scene) {
			s.kill("a")
			s.at(7).unlist("a")
			s.at(20).startWorker("a")
		},
	}, {
		name:    "the only worker dies and never returns",
		workers: []string{"a"},
		want:    []reload{reloadOf(8.5, allKeys()), reloadOf(17, allKeys())},
		play: func(s *scene) {
			s.kill("a")
			s.at(7).unlist("a")
		},
	}, {
		name:    "a worker's host dies",
		workers: three,
		want:    []reload{reloadOf(8.5, firstOfThree)},
		play: func(s *scene) {
			s.cut("a")
			s.at(7).unlist("a")
		},
	}, {
		name:    "a worker stays out of reach",
		workers: three,
		want:    []reload{reloadOf(8.5, firstOfThree), reloadOf(17, firstOfThree)},
		play:    func(s *scene) { s.cut("a") },
	}, {
		name:    "a worker that is out of reach serves on and then stops",
		workers: three,
		want:    []reload{reloadOf(8.5, firstOfThree), reloadOf(14, firstOfThree)},
		play: func(s *scene) {
			s.cut("a")
			s.at(10.5).stop("a")
		},
	}, {
		name:    "a worker that is out of reach is given other keys and then stops",
		workers: []string{"a", "b"},
		want:    []reload{reloadOf(6.5, firstOfTwo, firstOfThree)},
		play: func(s *scene) {
			s.processes["a"].refuses = true
			s.disconnect("a")
			s.at(2).startWorker("c")
			s.at(3).stop("a")
		},
	}, {
		name:    "a worker restarts without ever having been reached",
		workers: []string{"a", "b"},
		want:    []reload{reloadOf(3, shard{index: 2, n: 3})},
		play: func(s *scene) {
			s.startWorker("c")
			s.processes["c"].refuses = true
			s.at(3).startWorker("c")
		},
	}, {
		name:    "a shared worker that is out of reach is replaced by a dedicated one",
		workers: []string{"a", "b"},
		want:    []reload{reloadOf(4.5, firstOfTwo)},
		play: func(s *scene) {
			s.processes["a"].refuses = true
			s.disconnect("a")
			s.at(1)
			clear(s.leases)
			s.startWorker("c")
		},
	}, {
		name:    "the instance is on the small side of a partition",
		workers: three,
		want:    []reload{reloadOf(8.5, allKeys()), reloadOf(12, allKeys())},
		play: func(s *scene) {
			s.etcd.Followed = false
			s.processes["b"].unsure = true
			s.processes["c"].unsure = true
			s.cut("a")
			s.at(12).heal("a")
		},
	}, {
		name:    "the instance misses a roster, and a worker's last drops",
		workers: []string{"a", "b"},
		want:    []reload{reloadOf(8.5, allKeys())},
		play: func(s *scene) {
			s.etcd.Followed = false
			s.cut("a", "b")
			s.startWorker("c")
			s.stop("a")
			s.at(7).heal("b")
		},
	}, {
		name:    "two changes arrive as one, and a worker's last drops are lost",
		workers: []string{"a", "b"},
		want:    []reload{reloadOf(8.5, allKeys())},
		play: func(s *scene) {
			s.cut("a")
			s.at(6).kill("a")
			delete(s.leases, "a")
			s.startWorker("c")
		},
	}, {
		name:    "the pause between the only worker and its successor is not seen",
		workers: []string{"a"},
		want:    []reload{reloadOf(3, allKeys())},
		play: func(s *scene) {
			s.sayGoodbye("a")
			s.at(3).startWorker("a")
		},
	}, {
		name:    "two workers fall silent together",
		workers: three,
		want:    []reload{reloadOf(8.5, firstOfThree, secondOfThree, firstOfTwo)},
		play: func(s *scene) {
			s.cut("a", "b")
			s.at(10).heal("a")
			s.heal("b")
		},
	}, {
		name:    "a worker stays out of reach, and the others are slow to answer for a moment",
		workers: three,
		want:    []reload{reloadOf(8.5, secondOfThree), reloadOf(17, secondOfThree)},
		play: func(s *scene) {
			s.cut("b")
			s.processes["a"].silent = true
			s.processes["c"].silent = true
			s.at(7.5).heal("a")
			s.heal("c")
		},
	}, {
		name:    "three workers fall silent together, and one of them soon answers",
		workers: []string{"a", "b", "c", "d"},
		want:    []reload{reloadOf(8.5, shard{index: 0, n: 4}, shard{index: 1, n: 4}, firstOfThree)},
		play: func(s *scene) {
			s.cut("a", "b", "c")
			s.heal("c")
			s.at(10).heal("a")
			s.heal("b")
		},
	}, {
		name:    "two workers fall silent together, and one answers that it is leaving",
		workers: three,
		want:    []reload{reloadOf(8.5, firstOfThree, firstOfTwo)},
		play: func(s *scene) {
			s.cut("a", "b")
			s.processes["b"].leaving = true
			s.heal("b")
			s.at(10).heal("a")
		},
	}, {
		name:    "a worker no longer has the drops that were missed",
		workers: three,
		want:    []reload{reloadOf(6, allKeys())},
		play: func(s *scene) {
			s.cut("a")
			s.processes["a"].welcome.Complete = new(false)
			s.at(6).heal("a")
		},
	}, {
		name:    "a legacy worker joins, and its connection is reset",
		workers: three,
		want:    []reload{reloadOf(1, allKeys()), reloadOf(4, allKeys()), reloadOf(4, allKeys())},
		play: func(s *scene) {
			s.at(1).startLegacy("d")
			s.at(4).disconnect("d")
		},
	}, {
		name:    "the only worker restarts while the instance has lost etcd",
		workers: []string{"a"},
		want:    []reload{reloadOf(3, allKeys())},
		play: func(s *scene) {
			s.etcd.Followed = false
			s.stop("a")
			s.at(3).startWorker("a")
		},
	}, {
		name:    "and another is added, which the instance cannot check",
		workers: []string{"a"},
		want:    []reload{reloadOf(3, allKeys()), reloadOf(18.5, allKeys())},
		play: func(s *scene) {
			s.etcd.Followed = false
			s.stop("a")
			s.at(3).startWorker("a")
			s.at(10).startWorker("b")
		},
	}})
}

func TestAPongCountsOnceItsDropsHaveArrived(t *testing.T) {
	s := newScene(t, "a", "b")
	s.processes["a"].silent = true
	for second := range uint64(12) {
		s.at(float64(1 + second))
		s.tracker.Pong("a", s.now, &proto.Status{Accepted: new(5 + second), Listed: new(true)}, s.now)
	}
	s.expect(reloadOf(8.5, shard{index: 0, n: 2}))

	// Writes go on, so progress stays a step behind each pong. That is enough.
	for second := range uint64(12) {
		s.at(float64(13 + second))
		s.tracker.Progress("a", 16+second)
		s.tracker.Pong("a", s.now, &proto.Status{Accepted: new(17 + second), Listed: new(true)}, s.now)
	}
	s.expect(reloadOf(8.5, shard{index: 0, n: 2}))
}

func TestValuesFromBeforeTheFirstWorkerAreDropped(t *testing.T) {
	s := newScene(t)
	s.publish()
	clear(s.reloads)
	s.at(0.5).startWorker("a")
	s.at(24).expect(reloadOf(0.5, allKeys()))
}

func TestHelloAsksForWhatMayHaveBeenMissed(t *testing.T) {
	s := newScene(t, "a") // the instance started at -60
	if hello := s.tracker.Hello("a", s.now); hello.GetLookback() != 65_000 || hello.Worker != nil {
		t.Errorf("before any progress: %v, want a lookback of 65 s alone", hello)
	}

	s.tracker.Progress("a", 9)
	if hello := s.tracker.Hello("a", s.now); hello.GetWorker() != s.leases["a"] || hello.GetProgress() != 9 {
		t.Errorf("after progress 9: %v", hello)
	}

	s.at(100).startWorker("b")
	if hello := s.tracker.Hello("b", s.now.Add(2*time.Second)); hello.GetLookback() != 67_000 {
		t.Errorf("2 s after learning of a worker: %v, want a lookback of 67 s", hello)
	}
}
