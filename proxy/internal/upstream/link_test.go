package upstream_test

import (
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/hotkey/hotkey/proxy/internal/redistest"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// A fixture is a link that watches one key.
type fixture struct {
	redis  *rt.Server
	peer   *rt.Peer // the server's end of the link
	keeper *upstream.LinkKeeper
	link   *upstream.Link
	watch  *upstream.Watch
}

func start(t *testing.T) *fixture {
	f := &fixture{redis: rt.NewServer(t)}
	f.keeper, f.peer = f.redis.Follow(func(string) {})
	f.link = f.keeper.Link()
	f.watch = f.link.Watch(upstream.Key{Name: "k"})
	rt.Expect(t, "commands for a watch", f.asked(), "PTTL k")
	return f
}

// asked returns the link's latest commands, without those of its audit.
func (f *fixture) asked() string { return f.peer.Received("ACL", "CONFIG") }

func (f *fixture) touchAfter(d time.Duration) {
	rt.Sleep(d)
	f.watch.Touch(time.Now())
	synctest.Wait()
}

func TestConfirmations(t *testing.T) {
	key := upstream.Key{Name: "k"}
	rt.Run(t, "one is in flight, and the next covers all later hand-overs", func(t *testing.T) {
		f := start(t)
		f.peer.Hold()
		first := f.link.Confirm(1, key)
		rt.Expect(t, "shared by the same hand-over", f.link.Confirm(1, key), first)
		next := f.link.Confirm(3, key)
		rt.Expect(t, "shared by later hand-overs", f.link.Confirm(2, key), next)
		rt.Expect(t, "commands", f.asked(), "PTTL k")
		rt.Expect(t, "confirmed before the reply", f.link.Confirmed(1), false)

		f.peer.Deliver()
		rt.Expect(t, "first done", rt.IsClosed(first), true)
		rt.Expect(t, "1 confirmed", f.link.Confirmed(1), true)
		rt.Expect(t, "2 confirmed by a command from before it", f.link.Confirmed(2), false)
		rt.Expect(t, "commands", f.asked(), "PTTL k")

		f.peer.Deliver()
		rt.Expect(t, "next done", rt.IsClosed(next), true)
		rt.Expect(t, "3 confirmed", f.link.Confirmed(3), true)
		rt.Expect(t, "watch holds", f.watch.Holds(), true)
	})
	rt.Run(t, "a refusal ends all watches", func(t *testing.T) {
		f := start(t)
		f.redis.Script("PTTL", "-CLUSTERDOWN")
		rt.Expect(t, "done", rt.IsClosed(f.link.Confirm(1, upstream.Key{Name: "other"})), true)
		rt.Expect(t, "confirmed", f.link.Confirmed(1), false)
		rt.Expect(t, "watch holds", f.watch.Holds(), false)
	})
	rt.Run(t, "a failed link wakes all waiters", func(t *testing.T) {
		f := start(t)
		f.peer.Hold()
		waits := []<-chan struct{}{f.link.Confirm(1, key), f.link.Confirm(2, key), f.link.Watch(key).Done}
		f.peer.Close()
		for _, done := range waits {
			rt.Expect(t, "done", rt.IsClosed(done), true)
		}
		rt.Expect(t, "confirmed", f.link.Confirmed(1), false)
		rt.Expect(t, "a later confirmation", f.link.Confirm(3, key), nil)
	})
}

func TestTouch(t *testing.T) {
	for _, c := range []struct {
		reply           string
		accepted, holds bool
		next            string
	}{
		{reply: ":1", accepted: true, holds: true, next: "TOUCH k"},
		{reply: "-NOPERM", holds: true},
		{reply: "-CLUSTERDOWN", next: "TOUCH k"},
		{reply: "-MOVED 1 other:6379", next: "TOUCH k"},
	} {
		rt.Run(t, c.reply, func(t *testing.T) {
			f := start(t)
			f.redis.Script("TOUCH", c.reply)
			f.touchAfter(upstream.TouchAfter)
			f.touchAfter(upstream.TouchAfter - 1)
			rt.Expect(t, "commands", f.asked(), "TOUCH k")
			rt.Expect(t, "accepted", f.watch.Accepted(time.Now()), c.accepted)
			rt.Expect(t, "watch holds", f.watch.Holds(), c.holds)
			f.touchAfter(1)
			rt.Expect(t, "commands when the next is due", f.asked(), c.next)
		})
	}
	rt.Run(t, "trust runs from the command, not from its reply", func(t *testing.T) {
		f := start(t)
		f.peer.Hold()
		f.touchAfter(upstream.TouchAfter)
		rt.Sleep(upstream.TrustFor - 1)
		f.peer.Release()
		rt.Expect(t, "accepted", f.watch.Accepted(time.Now()), true)
		rt.Expect(t, "accepted after TrustFor", f.watch.Accepted(time.Now().Add(1)), false)
	})
	rt.Run(t, "after READONLY it vouches only for clients that have sent that too", func(t *testing.T) {
		f := start(t)
		onReplica := f.link.Watch(upstream.Key{Name: "r", DB: 2, ReadOnly: true})
		f.touchAfter(upstream.TouchAfter)
		onReplica.Touch(time.Now())
		rt.Expect(t, "commands", f.asked(), "SELECT 2|READONLY|PTTL r|TOUCH r")
	})
}

func TestAudit(t *testing.T) {
	rt.Run(t, "a change of rights ends all watches", func(t *testing.T) {
		f := start(t)
		f.touchAfter(time.Second)
		rt.Expect(t, "watch holds", f.watch.Holds(), true)
		f.redis.Script("ACL LIST", "*1|+user app off")
		f.touchAfter(time.Second)
		rt.Expect(t, "watch holds after the change", f.watch.Holds(), false)
	})
	for reply, next := range map[string]string{"-NOPERM": "", "-BUSY": "ACL LIST"} {
		rt.Run(t, reply, func(t *testing.T) {
			f := start(t)
			f.redis.Script("ACL LIST", reply)
			f.touchAfter(time.Second)
			f.peer.Received()
			f.touchAfter(time.Second)
			rt.Expect(t, "commands after the refusal", f.peer.Received("TOUCH"), next)
		})
	}
}

func TestASilentServerLosesItsLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		f.peer.Hold()
		rt.Sleep(15 * time.Second) // an idle link pings after 10 s, and the server has 5 s to answer
		rt.Expect(t, "commands", f.asked(), "PING")
		rt.Expect(t, "watch holds", f.watch.Holds(), true)
		rt.Sleep(3 * time.Second)
		rt.Expect(t, "watch holds after the timeout", f.watch.Holds(), false)
		rt.Expect(t, "has a new link", f.keeper.Link() != nil && f.keeper.Link() != f.link, true)
	})
}

func TestSame(t *testing.T) {
	one := upstream.Identity{Address: "a", RunID: "1"}
	for other, want := range map[upstream.Identity]bool{
		{Address: "b", RunID: "1"}: true,
		{Address: "a", RunID: "2"}: false,
		{Address: "a"}:             true,
		{Address: "b"}:             false,
	} {
		if one.Same(&other) != want || other.Same(&one) != want {
			t.Errorf("%+v and %+v: want same = %v", one, other, want)
		}
	}
}

func TestCovers(t *testing.T) {
	const leastLife = 5 * time.Second
	for name, c := range map[string]struct {
		same, moves      bool
		newerBy, linkAge time.Duration
	}{
		"the same process":           {same: true, newerBy: 1, linkAge: leastLife},
		"a newer connection":         {moves: true, newerBy: 1, linkAge: leastLife},
		"an older connection":        {newerBy: -1, linkAge: leastLife},
		"a link that has just moved": {newerBy: 1, linkAge: leastLife - 1},
	} {
		rt.Run(t, name, func(t *testing.T) {
			f := start(t)
			other := f.link.Identity
			other.Connected = other.Connected.Add(c.newerBy)
			if !c.same {
				other.RunID = "another"
			}
			rt.Sleep(c.linkAge)
			rt.Expect(t, "covers", f.link.Covers(&other, time.Now()), c.same)
			rt.Expect(t, "link ended", f.peer.Ended(), c.moves)
		})
	}
}
