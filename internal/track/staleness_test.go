package track

import (
	"testing"
	"time"
	"unsafe"

	"github.com/hotkey/hotkey/proto"
)

// In each case a sender confirms drops that the instance does not get. One rule keeps
// it from serving the old values for 10 s, and the case fails without that rule.
func TestNoMissedDropLastsTenSeconds(t *testing.T) {
	two := []string{"a", "b"}
	three := []string{"a", "b", "c"}
	firstOfTwo := shard{index: 0, n: 2}
	firstOfThree := shard{index: 0, n: 3}

	cases := []struct {
		rule    string
		workers []string
		play    func(s *scene)
	}{{
		rule:    "a gap that lasts costs its keys again and again",
		workers: two,
		play: func(s *scene) {
			s.refuse("a")
			for second := range 30 {
				s.at(float64(second)).miss(firstOfTwo)
			}
		},
	}, {
		rule:    "a pong counts only once its drops have arrived",
		workers: two,
		play: func(s *scene) {
			s.processes["a"].accepted = 1
			s.miss(firstOfTwo)
		},
	}, {
		rule:    "a gap outlasts its worker's listing",
		workers: two,
		play: func(s *scene) {
			s.miss(firstOfTwo)
			s.kill("a")
			s.at(7).unlist("a")
		},
	}, {
		rule:    "a successor does not close its predecessor's gap",
		workers: two,
		play: func(s *scene) {
			s.miss(firstOfTwo)
			s.kill("a")
			s.at(1).startWorker("a")
		},
	}, {
		rule:    "nor does a successor that etcd does not name",
		workers: []string{"b"},
		play: func(s *scene) {
			s.listByHand()
			s.at(2).miss(firstOfTwo)
			s.kill("a")
			s.at(3).run("a", ourCluster)
		},
	}, {
		rule:    "a goodbye does not speak for a successor that etcd does not name",
		workers: []string{"b"},
		play: func(s *scene) {
			s.listByHand()
			s.at(2).sayGoodbye("a")
			s.at(3).miss(firstOfTwo)
		},
	}, {
		rule:    "such a successor numbers its drops anew",
		workers: []string{"b"},
		play: func(s *scene) {
			s.listByHand()
			s.at(1).tracker.Progress("a", 5)
			s.kill("a")
			s.run("a", ourCluster).accepted = 1
			s.at(4).miss(firstOfTwo)
		},
	}, {
		rule:    "a worker that is listed again serves again",
		workers: two,
		play: func(s *scene) {
			lease := s.leases["a"]
			s.unlist("a")
			s.at(2).list("a", lease)
			s.at(4).refuse("a")
			s.miss(firstOfTwo)
		},
	}, {
		rule:    "an incomplete replay does not close a gap",
		workers: two,
		play: func(s *scene) {
			s.miss(firstOfTwo)
			s.refuse("a")
			s.processes["a"].welcome.Complete = new(false)
			s.at(9.45).healAll() // just before the last values would have gone anyway
		},
	}, {
		rule:    "a legacy worker's last pushes may be older than its last pong",
		workers: []string{"b"},
		play: func(s *scene) {
			s.startLegacy("a")
			s.at(2).miss(firstOfTwo)
			s.at(3).refuse("a")
		},
	}, {
		rule:    "a change of the roster gives an unheard worker other keys",
		workers: two,
		play: func(s *scene) {
			s.refuse("a")
			s.at(1).startWorker("c")
			s.miss(firstOfThree)
		},
	}, {
		rule:    "and so it does while a pong waits for its drops",
		workers: two,
		play: func(s *scene) {
			s.processes["a"].accepted = 1
			s.at(1).processes["a"].silent = true
			s.startWorker("c")
			s.miss(firstOfThree)
			s.tracker.Progress("a", 1)
		},
	}, {
		rule:    "a worker that has an older roster confirms other keys",
		workers: two,
		play: func(s *scene) {
			s.processes["a"].relays = false
			s.startWorker("c")
			s.at(2).refuse("a")
			s.miss(firstOfTwo)
		},
	}, {
		rule:    "two workers may have stood in for one that the instance hears",
		workers: three,
		play: func(s *scene) {
			s.refuse("a", "b")
			s.miss(allKeys())
		},
	}, {
		rule:    "and one of those two may then stop",
		workers: three,
		play: func(s *scene) {
			s.refuse("a", "b")
			s.miss(allKeys())
			s.at(1).stop("a")
		},
	}, {
		rule:    "the other side of a partition may get a new worker",
		workers: two,
		play: func(s *scene) {
			s.loseEtcd("b")
			s.refuse("a")
			s.startWorker("c")
			s.miss(allKeys())
		},
	}, {
		rule:    "a worker may come and go in a short partition",
		workers: two,
		play: func(s *scene) {
			s.loseEtcd("b")
			s.refuse("a")
			s.startWorker("c")
			s.miss(allKeys())
			s.at(2).stop("c")
			s.at(5).healAll()
		},
	}, {
		rule:    "and in a long one, with no worker left to tell of it",
		workers: two,
		play: func(s *scene) {
			s.loseEtcd("b")
			s.refuse("a")
			s.at(11).startWorker("c")
			s.miss(allKeys())
			s.stop("c")
			s.stop("a")
			s.at(14).healAll()
		},
	}, {
		rule:    "a worker may have served before the instance learnt of it",
		workers: two,
		play: func(s *scene) {
			s.loseEtcd("b")
			s.refuse("a")
			s.startWorker("c")
			s.miss(allKeys())
			s.at(2).healAll()
			s.refuse("c")
		},
	}, {
		rule:    "senders may use a shared worker for a while after a takeover",
		workers: two,
		play: func(s *scene) {
			s.refuse("a")
			clear(s.leases)
			s.startWorker("c")
			s.at(3).miss(firstOfTwo)
		},
	}, {
		rule:    "but that does not put off what is due sooner",
		workers: two,
		play: func(s *scene) {
			s.refuse("a")
			s.miss(firstOfTwo)
			clear(s.at(8).leases)
			s.startWorker("c")
		},
	}, {
		rule:    "senders may use a legacy worker after its listing has ended",
		workers: []string{"b"},
		play: func(s *scene) {
			s.startLegacy("a")
			s.at(1).refuse("a")
			s.at(2).unlist("a")
			s.at(3).miss(firstOfTwo)
		},
	}, {
		rule: "legacy workers do not tell an instance without etcd of a new worker",
		play: func(s *scene) {
			s.startLegacy("a")
			s.at(2).loseEtcd()
			s.startWorker("b")
			s.at(3).miss(allKeys())
		},
	}, {
		rule: "others may use a worker that was no longer listed when the instance started",
		play: func(s *scene) {
			s.tracker = New(s.now, 1)
			s.publish()
			s.at(1).miss(allKeys())
			s.startWorker("a")
		},
	}, {
		rule:    "a frozen process cannot trust what it knew",
		workers: two,
		play: func(s *scene) {
			s.frozen = true
			s.at(1).miss(allKeys())
		},
	}, {
		rule:    "etcd may have lost a removal",
		workers: two,
		play: func(s *scene) {
			s.miss(allKeys())
			s.tracker.Missed(s.now, s.now)
		},
	}}
	for _, c := range cases {
		t.Run(c.rule, func(t *testing.T) {
			s := newScene(t, c.workers...)
			c.play(s)
			if len(s.missed) == 0 && len(s.reloads) == 0 {
				t.Fatal("no drop was missed")
			}
			s.at(45)
		})
	}
}

// moveWallClock returns now as it reads when the wall clock has moved and the monotonic one has not.
// Package time offers no way to make such a reading.
func moveWallClock(t *testing.T, now time.Time, by time.Duration) time.Time {
	type layout struct {
		_         uint64
		monotonic int64
	}
	moved := now.Add(by)
	(*layout)(unsafe.Pointer(&moved)).monotonic -= int64(by)
	if moved.Sub(now) != 0 || moved.Round(0).Sub(now.Round(0)) != by {
		t.Fatal("the layout of time.Time has changed")
	}
	return moved
}

func TestAValueDoesNotOutlastASuspendedMachine(t *testing.T) {
	loaded := time.Now()
	gaps, _ := New(loaded, 1).Check(loaded)
	now := loaded.Add(time.Second)

	// A clock that is set back could hide a suspension.
	for by, want := range map[time.Duration]bool{0: false, time.Millisecond: false, time.Second: true, -time.Hour: true} {
		if got := gaps.Stale("k", loaded, moveWallClock(t, now, by)); got != want {
			t.Errorf("with the wall clock moved by %v, Stale = %v", by, got)
		}
	}
	woke := moveWallClock(t, now, time.Hour)
	if gaps.Stale("k", woke, woke.Add(time.Second)) {
		t.Error("a value that was loaded after the machine woke is stale")
	}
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

func TestADropByPatternNeedsTwoWorkersOrAll(t *testing.T) {
	for _, c := range []struct {
		workers, accepted []string
		want              bool
	}{
		{[]string{"a"}, []string{"a"}, true},
		{[]string{"a", "b"}, []string{"a"}, false},
		{[]string{"a", "b"}, []string{"b"}, false},
		{[]string{"a", "b"}, []string{"a", "b"}, true},
		{[]string{"a", "b", "c"}, []string{"b", "c"}, true},
	} {
		s := newScene(t, c.workers...).at(5)
		if got := s.tracker.ConfirmsAnyKey(c.accepted, s.followsEtcd); got != c.want {
			t.Errorf("%v of %v: got %v", c.accepted, c.workers, got)
		}
	}
}

func TestConfirms(t *testing.T) {
	two := []string{"a", "b"}
	three := []string{"a", "b", "c"}
	unsure := func(addresses ...string) func(*scene) {
		return func(s *scene) { s.loseEtcd(addresses...) }
	}
	leaving := func(s *scene) { s.processes["a"].leaving = true }
	legacyOwner := func(s *scene) { s.startLegacy("a") }

	cases := []struct {
		name     string
		workers  []string
		fault    func(*scene)
		accepted []string // of a key that belongs to a
		want     bool
	}{
		{name: "the owner", workers: three, accepted: []string{"a"}, want: true},
		{name: "an unsure owner", workers: three, fault: unsure("a"), accepted: []string{"a"}},
		{name: "one stand-in", workers: two, accepted: []string{"b"}},
		{name: "two stand-ins", workers: three, accepted: []string{"b", "c"}, want: true},
		{name: "two stand-ins on the small side", workers: three, fault: unsure("b", "c"), accepted: []string{"b", "c"}},
		{name: "all, without etcd", workers: three, fault: unsure(three...), accepted: three, want: true},
		{name: "all that still run", workers: two, accepted: []string{"b"}, want: true, fault: func(s *scene) {
			s.sayGoodbye("a")
		}},
		{name: "none, of none that run", workers: []string{"a"}, fault: func(s *scene) { s.sayGoodbye("a") }},
		{name: "all, and one is leaving", workers: two, accepted: two, want: true, fault: leaving},
		{name: "the only worker, which is leaving", workers: []string{"a"}, accepted: []string{"a"}, fault: leaving},
		{name: "a worker that has left", workers: two, accepted: []string{"a"}, fault: func(s *scene) { s.unlist("a") }},
		{name: "a predecessor", workers: []string{"a"}, accepted: []string{"a"}, fault: func(s *scene) {
			s.startWorker("a")
			s.processes["a"].refuses = true
		}},
		{name: "a legacy owner", workers: []string{"b"}, fault: legacyOwner, accepted: []string{"a"}, want: true},
		{name: "a legacy owner, without etcd", workers: []string{"b"}, accepted: []string{"a"}, fault: func(s *scene) {
			legacyOwner(s)
			s.loseEtcd()
		}},
	}
	const key = "f" // It hashes to 102.
	for _, c := range cases {
		s := newScene(t, c.workers...)
		if c.fault != nil {
			c.fault(s)
		}
		if proto.Shard(key, len(s.at(5).tracker.Serving())) != 0 {
			t.Fatalf("%s: the key is not the first worker's", c.name)
		}
		if got := s.tracker.Confirms(key, c.accepted, s.followsEtcd); got != c.want {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}
