package track

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

func TestAStrangerAtADeadWorkersAddress(t *testing.T) {
	otherCluster := func(s *scene) { s.run("a", ourCluster+1) }
	sameClusterID := func(s *scene) { s.run("a", ourCluster).relays = false }
	legacy := func(s *scene) { s.processes["a"] = &process{} }

	cases := []struct {
		name         string
		stranger     func(s *scene)
		deadIsLegacy bool
		etcdLost     bool
		alone        bool // no other worker can tell the instance of the roster
		believed     bool // until the roster changes
	}{
		{name: "another cluster ID", stranger: otherCluster},
		{name: "the same cluster ID", stranger: sameClusterID},
		{name: "legacy", stranger: legacy},
		{name: "the same cluster ID, without etcd", stranger: sameClusterID, etcdLost: true},
		{name: "legacy, without etcd", stranger: legacy, etcdLost: true},
		{name: "another cluster ID, with nobody to ask", stranger: otherCluster, etcdLost: true, alone: true},
		{name: "the same ID, with nobody to ask", stranger: sameClusterID, etcdLost: true, alone: true, believed: true},
		{name: "legacy, with nobody to ask", stranger: legacy, etcdLost: true, alone: true, believed: true},
		{name: "another cluster ID after a legacy worker", stranger: otherCluster, deadIsLegacy: true},
		{name: "the same cluster ID after a legacy worker", stranger: sameClusterID, deadIsLegacy: true, believed: true},
		{name: "legacy after a legacy worker", stranger: legacy, deadIsLegacy: true, believed: true},
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			s := newScene(t, "a")
			if c.deadIsLegacy {
				s.kill("a")
				s.startLegacy("a")
			}
			if !c.alone {
				s.startWorker("b")
			}

			s.at(20).kill("a")
			s.etcd.Followed = !c.etcdLost
			c.stranger(s)
			if got := s.at(27).connected["a"]; got != c.believed {
				t.Errorf("while the dead worker is listed: believed = %v, want %v", got, c.believed)
			}

			s.etcd.Followed = true
			s.unlist("a")
			for _, second := range []float64{27.05, 28, 60} {
				if s.at(second).connected["a"] {
					t.Errorf("the listing ended at 27 s, and the stranger is believed at %v s", second)
				}
			}
		})
	}
}

func TestAWorkerThatHasOnlyLostItsListingIsStillHeard(t *testing.T) {
	s := newScene(t, "a", "b")
	s.startLegacy("c")
	s.at(20).unlist("a")
	s.unlist("c")
	s.at(60)
	if !s.connected["a"] || !s.connected["c"] {
		t.Errorf("connected to %v, want all three", s.connected)
	}
}

func TestAWorkerThatIsListedByHandServesAgainAfterARestart(t *testing.T) {
	s := newScene(t, "b")
	s.run("a", ourCluster)
	s.list("a", 0)
	s.at(5).sayGoodbye("a")
	if got := s.tracker.Serving(); !slices.Equal(got, []string{"b"}) {
		t.Errorf("after the goodbye, %v serve", got)
	}

	s.at(7).run("a", ourCluster)
	if got := s.at(8).tracker.Serving(); !slices.Equal(got, []string{"a", "b"}) {
		t.Errorf("after the restart, %v serve", got)
	}
	s.at(24).expect()
}

func TestARestoredEtcdIsFollowedToALowerRevision(t *testing.T) {
	s := newScene(t, "a", "b")
	s.tracker.SetRoster([]registry.Listing{{Address: "c"}}, 1, s.now)
	if got := s.tracker.Serving(); !slices.Equal(got, []string{"c"}) {
		t.Errorf("%v serve, want c", got)
	}
}

func TestCheckListed(t *testing.T) {
	id := NewWorkerID()
	cases := []struct {
		name    string
		lease   int64
		welcome *proto.Welcome
		want    error
	}{
		{name: "the listed process", lease: id, welcome: &proto.Welcome{Worker: &id}},
		{name: "another process", lease: id, welcome: &proto.Welcome{Worker: new(id + 1)}, want: ErrStranger},
		{name: "a legacy process", lease: id, want: ErrStranger},
		{name: "a lease that etcd chose", lease: 0x694d8a1f3c5b7e04},
		{name: "no lease", welcome: &proto.Welcome{Worker: &id}},
	}
	for _, c := range cases {
		if got := CheckListed(registry.Listing{Lease: c.lease}, c.welcome); !errors.Is(got, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}

func TestConfirms(t *testing.T) {
	unsure := func(s *scene) { s.processes["a"].unsure = true }
	etcdLost := func(s *scene) { s.etcd.Followed = false }
	otherLost := func(s *scene) { s.kill("b") }
	leaving := func(s *scene) { s.processes["a"].leaving = true }
	unlisted := func(s *scene) { s.unlist("a") }

	cases := []struct {
		name   string
		faults []func(*scene)
		want   bool
	}{
		{name: "all is well", want: true},
		{name: "etcd is down", faults: []func(*scene){unsure, etcdLost}, want: true},
		{name: "the other worker has died", faults: []func(*scene){otherLost}, want: true},
		{name: "the worker is leaving", faults: []func(*scene){leaving}},
		{name: "the worker is not listed", faults: []func(*scene){unlisted}},
		{name: "the worker notices a partition first", faults: []func(*scene){otherLost, unsure}},
		{name: "the sender notices a partition first", faults: []func(*scene){otherLost, etcdLost}},
	}
	for _, c := range cases {
		s := newScene(t, "a", "b")
		for _, fault := range c.faults {
			fault(s)
		}
		if got := s.at(1).tracker.Confirms("a", s.etcd); got != c.want {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}

func TestANewWorkerHasASecondToConnect(t *testing.T) {
	s := newScene(t, "a")
	s.at(3).startWorker("b")
	if got := s.tracker.StandInFrom("b").Sub(s.start); got != 4*time.Second {
		t.Errorf("a stand-in is allowed from %v, want 4s", got)
	}
}
