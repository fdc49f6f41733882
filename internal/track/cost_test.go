package track

import (
	"fmt"
	"maps"
	"slices"
	"testing"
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
			s.loseEtcd()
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
		{name: "a worker is out of reach for 8 s", workers: []string{"a", "b"}, play: func(s *scene) {
			s.cut("a")
			s.at(8).heal("a")
		}},
		{name: "etcd is down", workers: []string{"a", "b"}, play: func(s *scene) {
			s.loseEtcd("a", "b")
			s.at(12).disconnect("a")
		}},
		{name: "a worker stops while etcd is down", workers: []string{"a", "b"}, play: func(s *scene) {
			s.loseEtcd("a", "b")
			s.at(1).sayGoodbye("a")
		}},
		{name: "etcd loses every listing", workers: []string{"a", "b"}, play: func(s *scene) {
			s.unlist("a")
			s.unlist("b")
		}},
		{name: "a stalled watch brings old news", workers: []string{"a", "b"}, play: func(s *scene) {
			s.loseEtcd()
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
		{name: "returns elsewhere after its listing", reloadAt: 7.5, play: func(s *scene) {
			s.at(7.5).unlist("a")
			s.startWorker("z")
		}},
		{name: "returns as its lease runs out", reloadAt: 9, play: func(s *scene) { s.at(9).startWorker("a") }},
		{name: "is unlisted late and then returns", reloadAt: 9, play: func(s *scene) {
			s.at(9).unlist("a")
			s.at(9.5).startWorker("a")
		}},
	}
	var cases []costCase
	for _, workers := range [][]string{{"a", "b"}, {"a", "b", "c"}} {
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
	firstOfThree := shard{index: 0, n: 3}
	runCostCases(t, []costCase{{
		name:    "a worker dies and never returns",
		workers: three,
		want:    []reload{reloadOf(7, firstOfThree)},
		play: func(s *scene) {
			s.kill("a")
			s.at(7).unlist("a")
		},
	}, {
		name:    "a worker dies again and again",
		workers: three,
		want:    []reload{reloadOf(1, firstOfThree), reloadOf(4, firstOfThree), reloadOf(7, firstOfThree)},
		play: func(s *scene) {
			for _, second := range []float64{0, 3, 6} {
				s.at(second).kill("a")
				s.at(second + 1).startWorker("a")
			}
		},
	}, {
		name:    "the only worker dies and returns",
		workers: []string{"a"},
		want:    []reload{reloadOf(7, allKeys())},
		play: func(s *scene) {
			s.kill("a")
			s.at(7).startWorker("a")
		},
	}, {
		name:    "the only worker dies and never returns",
		workers: []string{"a"},
		want:    []reload{reloadOf(9, allKeys()), reloadOf(18, allKeys())},
		play: func(s *scene) {
			s.kill("a")
			s.at(7).unlist("a")
		},
	}, {
		name:    "a worker dies and is replaced elsewhere while it is still listed",
		workers: three,
		want:    []reload{reloadOf(7, allKeys())},
		play: func(s *scene) {
			s.kill("a")
			s.at(1).startWorker("z")
			s.at(7).unlist("a")
		},
	}, {
		name:    "a worker stays out of reach",
		workers: three,
		want:    []reload{reloadOf(9, firstOfThree), reloadOf(18, firstOfThree)},
		play:    func(s *scene) { s.cut("a") },
	}, {
		name:    "a worker stays out of reach, and the others are slow to answer for a moment",
		workers: three,
		want:    []reload{reloadOf(9, firstOfThree), reloadOf(18, firstOfThree)},
		play: func(s *scene) {
			s.cut("a")
			s.processes["b"].silent = true
			s.processes["c"].silent = true
			s.at(7.5).heal("b")
			s.heal("c")
		},
	}, {
		name:    "a shared worker that is out of reach is replaced by a dedicated one",
		workers: three,
		want:    []reload{reloadOf(4.5, allKeys())},
		play: func(s *scene) {
			s.refuse("a")
			clear(s.at(1).leases)
			s.startWorker("d")
		},
	}, {
		name:    "a legacy worker joins, and its connection is reset",
		workers: three,
		want:    []reload{reloadOf(1, allKeys()), reloadOf(4, allKeys())},
		play: func(s *scene) {
			s.at(1).startLegacy("d")
			s.at(4).disconnect("d")
		},
	}})
}

// Writes go on, so progress stays a step behind each pong. That is enough.
func TestSteadyWritesCostNothing(t *testing.T) {
	s := newScene(t, "a", "b")
	for second := range uint64(24) {
		s.tracker.Progress("a", second)
		s.processes["a"].accepted = second + 2
		s.at(float64(second + 1))
	}
	s.expect()
}

func TestReloadsAreSpread(t *testing.T) {
	s := newScene(t, "a")
	s.at(1).tracker.Missed(s.now, s.now)
	s.at(3)

	perTick := map[float64]int{}
	for _, times := range s.reloads {
		perTick[times[0]]++
	}
	if busiest := slices.Max(slices.Collect(maps.Values(perTick))); busiest > sceneKeys/2 {
		t.Errorf("%d of %d values were reloaded at once", busiest, sceneKeys)
	}
}

func TestOldGapsAreForgotten(t *testing.T) {
	s := newScene(t, "a", "b")
	s.kill("a")
	s.at(7).unlist("a")
	if !s.at(18).gaps.Quiet(s.now) {
		t.Error("reads still have to look through the gaps")
	}
}
