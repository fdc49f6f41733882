package cache

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/client/clienttest"
	rt "github.com/hotkey/hotkey/proxy/internal/redistest"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

const (
	maxAge   = 10 * time.Second
	maxBytes = 1 << 20
	text     = "MGET hot hot2"
)

// A fixture is a cache and a link. The test plays the sessions.
type fixture struct {
	*Cache
	t       *testing.T
	hotkeys *clienttest.Client
	redis   *rt.Server
	peer    *rt.Peer // the server's end of the link
	link    *upstream.Link
}

func start(t *testing.T) *fixture {
	hotkeys := rt.Hotkeys(t)
	c, err := New(hotkeys.Client, maxBytes, maxAge)
	rt.Expect(t, "error", err, nil)
	t.Cleanup(c.Close)
	f := &fixture{Cache: c, t: t, hotkeys: hotkeys, redis: rt.NewServer(t)}
	f.connect()
	return f
}

// connect makes a link for all later reads. An earlier link stays up.
func (f *fixture) connect() {
	keeper, peer := f.redis.Follow(f.Drop)
	f.link = keeper.Link()
	f.peer = peer
}

// read returns a strict read of two keys that has just arrived.
func (f *fixture) read() *Read {
	return &Read{
		Command:  Command{Text: text},
		Recalled: f.Recall(text, nil),
		ID:       "scope " + text,
		Keys:     []string{"hot", "hot2"},
		Link:     f.link,
		Handover: f.Handovers().Strict,
	}
}

// follow takes a read as far as it can go now, and names its steps, or gives the reply for the last.
// The link hears nothing until the read waits or is done, so the steps do not depend on the scheduler.
func (f *fixture) follow(r *Read) (steps string, fill *Fill) {
	f.peer.Hold()
	defer f.peer.Release()
	for range 5 {
		step := f.Next(r, time.Now())
		switch {
		case step.Reply != nil:
			return steps + string(step.Reply), nil
		case step.Fill != nil:
			return steps + "fill", step.Fill
		case step.Wait == nil:
			return steps + "relay", nil
		}
		f.peer.Deliver()
		if !rt.IsClosed(step.Wait) {
			return steps + "wait", nil
		}
		steps += "wait "
	}
	return steps, nil
}

func (f *fixture) expect(r *Read, want string) *Fill {
	f.t.Helper()
	got, fill := f.follow(r)
	rt.Expect(f.t, "steps", got, want)
	return fill
}

// store caches the reply "old".
func (f *fixture) store() {
	f.t.Helper()
	f.expect(f.read(), "wait fill").Finish([]byte("old"))
	f.expect(f.read(), "old")
}

// serveFor reads until d has passed, often enough for TOUCH to keep the reply in use.
func (f *fixture) serveFor(d time.Duration) {
	f.t.Helper()
	const gap = 100 * time.Millisecond
	for range d / gap {
		f.expect(f.read(), "old")
		rt.Sleep(gap)
	}
}

func TestWatchFillStore(t *testing.T) {
	rt.Run(t, "a hit costs Redis nothing", func(t *testing.T) {
		f := start(t)
		f.store()
		rt.Expect(t, "commands", f.peer.Received(), "PTTL hot|PTTL hot2")
	})
	rt.Run(t, "a pipelined read leaves the fill to the next", func(t *testing.T) {
		f := start(t)
		r := f.read()
		r.Pipelined = true
		f.expect(r, "relay")
		f.expect(f.read(), "fill")
	})
	rt.Run(t, "there is no fill without a watch", func(t *testing.T) {
		f := start(t)
		f.redis.Script("PTTL hot2", "-NOPERM")
		f.expect(f.read(), "wait relay")
	})
	rt.Run(t, "reads are relayed for a while after an error", func(t *testing.T) {
		f := start(t)
		f.expect(f.read(), "wait fill").Finish(nil)
		f.expect(f.read(), "relay")
		rt.Sleep(refusalLasts)
		f.expect(f.read(), "fill")
	})
}

func TestWhatVoidsAReply(t *testing.T) {
	for name, event := range map[string]func(*fixture){
		"a write through the proxy": func(f *fixture) { f.Drop("hot2") },
		"a write elsewhere":         func(f *fixture) { f.redis.Set("hot2", "new") },
		"a flush through the proxy": func(f *fixture) { f.DropAll() },
		"a flush elsewhere":         func(f *fixture) { f.peer.Send(">2|+invalidate|_") },
		"a read for another link":   func(f *fixture) { f.connect() },
		"a drop through the workers": func(f *fixture) {
			rt.Expect(f.t, "error", f.hotkeys.Invalidate(f.t.Context(), "hot2"), nil)
		},
		"a time as a cold key": func(f *fixture) {
			f.hotkeys.Cool("hot2")
			f.hotkeys.Heat("hot2")
		},
	} {
		rt.Run(t, name, func(t *testing.T) {
			f := start(t)
			f.store()
			event(f)
			f.expect(f.read(), "wait fill")
		})
		rt.Run(t, name+" during the fill", func(t *testing.T) {
			f := start(t)
			fill := f.expect(f.read(), "wait fill")
			event(f)
			fill.Finish([]byte("old"))
			steps, _ := f.follow(f.read())
			rt.Expect(t, "served in the steps "+steps, strings.HasSuffix(steps, "old"), false)
		})
	}
}

func TestAWriteIsNotMissedWhileItsKeyIsCold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		f.store()
		r := f.read()
		f.hotkeys.Cool("hot2")
		f.Drop("hot2")
		f.expect(r, "relay")

		// A key may cool while its state is being made, which then gets the entry's last version.
		state := r.Recalled.watches[1].state
		state.version = state.entry.Version()
		f.expect(r, "relay")
	})
}

func TestAKeysStateEndsAfterItsRulesDuration(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		state := f.stateOf("hot", time.Now())
		rt.Expect(t, "current before", state.current(time.Now().Add(time.Hour-1)), true)
		rt.Expect(t, "current after", state.current(time.Now().Add(time.Hour)), false)

		// Drop no longer reaches a state that has been replaced, so an earlier read must not trust it either.
		f.stateOf("hot", time.Now().Add(time.Hour))
		rt.Expect(t, "current once replaced", state.current(time.Now()), false)
	})
}

func TestJoiningAFill(t *testing.T) {
	nothing := func(*fixture) {}
	write := func(f *fixture) { f.Drop("hot") }
	lateWrite := func(f *fixture) {
		f.peer.Hold()
		f.redis.Set("hot", "new")
		f.HandOver()
	}
	for name, c := range map[string]struct {
		before, after func(*fixture) // what happens around the arrival of the second read
		want          string
	}{
		"a later write is concurrent":        {nothing, write, "old"},
		"an earlier write is not":            {write, nothing, "relay"},
		"nor is one from before a hand-over": {lateWrite, nothing, "relay"},
	} {
		rt.Run(t, name, func(t *testing.T) {
			f := start(t)
			fill := f.expect(f.read(), "wait fill")
			c.before(f)
			second := f.read()
			f.expect(second, "wait")
			c.after(f)
			fill.Finish([]byte("old"))
			f.expect(second, c.want)
		})
	}
	rt.Run(t, "an abandoned or overdue fill is taken over", func(t *testing.T) {
		f := start(t)
		f.expect(f.read(), "wait fill").Abandon()
		f.expect(f.read(), "fill")
		rt.Sleep(MaxWait)
		f.expect(f.read(), "fill")
	})
}

func TestHowLongAReplyIsServed(t *testing.T) {
	for name, c := range map[string]struct {
		command, reply string
		lasts          time.Duration
		then           string
	}{
		"until the maximum age":          {"PTTL", ":-1", maxAge, "wait fill"},
		"until its first key expires":    {"PTTL hot2", ":3000", 3 * time.Second, "wait fill"},
		"until a refill, without TOUCH":  {"TOUCH", "-NOPERM", upstream.TrustFor, "fill"},
		"until Redis would refuse a key": {"TOUCH hot2", "-CLUSTERDOWN", upstream.TouchAfter + 100*time.Millisecond, "wait fill"},
	} {
		rt.Run(t, name, func(t *testing.T) {
			f := start(t)
			f.redis.Script(c.command, c.reply)
			f.store()
			f.serveFor(c.lasts)
			f.expect(f.read(), c.then)
		})
	}
}

func TestHandovers(t *testing.T) {
	for name, c := range map[string]struct {
		handOver           func(*Cache)
		relaxed, untracked bool
		want               string
	}{
		"a strict read is confirmed":            {handOver: (*Cache).HandOver, want: "wait old"},
		"a relaxed read is not":                 {handOver: (*Cache).HandOver, relaxed: true, want: "old"},
		"except after a write to unknown keys":  {handOver: (*Cache).WroteUnseen, relaxed: true, want: "wait old"},
		"untracked, a strict read fills again":  {handOver: (*Cache).HandOver, untracked: true, want: "wait fill"},
		"untracked, a relaxed read is answered": {handOver: (*Cache).HandOver, untracked: true, relaxed: true, want: "old"},
	} {
		rt.Run(t, name, func(t *testing.T) {
			f := start(t)
			if c.untracked {
				f.redis.Script("CLIENT TRACKING", "-ERR unknown subcommand")
				f.connect()
			}
			f.store()
			c.handOver(f.Cache)
			r := f.read()
			if c.relaxed {
				r.Handover = f.Handovers().Relaxed
			}
			f.expect(r, c.want)
		})
	}
	rt.Run(t, "only the first read after one waits, and it finds a late invalidation", func(t *testing.T) {
		f := start(t)
		f.HandOver()
		f.store() // newer watches need no confirmation
		f.HandOver()
		f.expect(f.read(), "wait old")
		f.expect(f.read(), "old")

		f.peer.Hold()
		f.redis.Set("hot", "new")
		f.HandOver()
		f.expect(f.read(), "wait wait fill")
	})
}

func TestAKeyThatIsAlwaysWrittenIsSeldomWatched(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		read := func() *Read { return &Read{ID: "id", Keys: []string{"hot"}, Link: f.link} }
		readsUntilWatched := func() int {
			reads := 0
			for f.peer.Received() == "" && reads <= maxSkip {
				reads++
				if _, fill := f.follow(read()); fill != nil {
					fill.Abandon()
				}
			}
			return reads
		}
		for wasted := range 2*wastedPerSkip + 1 {
			f.Drop("hot")
			rt.Expect(t, "reads for a watch", readsUntilWatched(), 1+wasted/wastedPerSkip)
		}

		f.expect(read(), "fill").Finish([]byte("old"))
		f.expect(read(), "old")
		f.Drop("hot")
		f.expect(read(), "wait fill") // one hit ends the skipping
	})
}
