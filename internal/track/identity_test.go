package track

import (
	"errors"
	"slices"
	"testing"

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
		{name: "the same ID, with nobody to ask", stranger: sameClusterID, etcdLost: true, alone: true},
		{name: "legacy, with nobody to ask", stranger: legacy, etcdLost: true, alone: true},
		{name: "another cluster ID after a legacy worker", stranger: otherCluster, deadIsLegacy: true},
		{name: "the same cluster ID after a legacy worker", stranger: sameClusterID, deadIsLegacy: true, believed: true},
		{name: "legacy after a legacy worker", stranger: legacy, deadIsLegacy: true, believed: true},
		{name: "legacy after the only worker", stranger: legacy, deadIsLegacy: true, alone: true, believed: true},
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
			s.followsEtcd = !c.etcdLost
			c.stranger(s)
			if got := s.at(27).connected["a"]; got != c.believed {
				t.Errorf("while the dead worker is listed: believed = %v, want %v", got, c.believed)
			}

			s.followsEtcd = true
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
	s.listByHand()
	s.at(5).sayGoodbye("a")
	s.at(7).run("a", ourCluster)
	if !s.at(8).connected["a"] {
		t.Error("the successor is not connected")
	}
	s.at(24).expect()
}

func TestOnlyAWorkerThatEtcdNamesMayRelayARoster(t *testing.T) {
	s := newScene(t)
	s.listByHand()
	s.at(1).loseEtcd()
	s.startWorker("b")
	if s.at(3).tracker.Serves("b") {
		t.Error("the roster of a process that may be a stranger was adopted")
	}
}

func TestARestoredEtcdIsFollowedToALowerRevision(t *testing.T) {
	restored := []registry.Listing{{Address: "z"}}
	cases := map[string]struct {
		revision int64
		after    float64
	}{
		"below what etcd has said":        {revision: 1, after: 2},
		"below what a worker has relayed": {revision: 2, after: 15},
	}
	for name, c := range cases {
		s := newScene(t, "a", "b")
		s.loseEtcd()
		s.startWorker("c")
		s.at(c.after).tracker.SetRoster(restored, c.revision, s.now)
		if got := s.tracker.Serving(); !slices.Equal(got, restored) {
			t.Errorf("%s: %v serve", name, got)
		}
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
