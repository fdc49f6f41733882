package session

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/buffers"
	"github.com/hotkey/hotkey/proxy/internal/cache"
	rt "github.com/hotkey/hotkey/proxy/internal/redistest"
)

// These amounts of lent memory make the pool tight, and exhausted.
const (
	tight     = 32 << 20
	exhausted = 64 << 20
)

func TestAnUnfamiliarCommandEndsCachingOnlyIfAccepted(t *testing.T) {
	for reply, relayed := range map[string]string{"+OK": "GET hot", "-ERR unknown subcommand": ""} {
		rt.Run(t, reply, func(t *testing.T) {
			p, c := start(t)
			p.server.Script("CLIENT CAPA", reply)
			c.relay("CLIENT CAPA redirect", reply)
			c.exchange("GET hot", relayed, "$3|old")
			p.connect().exchange("GET hot", "INFO server", "$3|old")
		})
	}
}

func TestTheEndOfALongWriteIsNotTakenForARead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, c := start(t)
		p.link.Hold() // so that only the write itself can drop its key
		c.app.SendBytes("SET relaxed new " + strings.Repeat("x", maxRequest) + " ")
		synctest.Wait()
		c.app.Send("GET hot")
		rt.Expect(t, "reply", c.app.Received(), "+OK")
		rt.Expect(t, "drops", p.Cache.Stats().Drops, 1)
	})
}

func TestHiddenCommands(t *testing.T) {
	rt.Run(t, "are not sent inside MULTI", func(t *testing.T) {
		p, _ := start(t)
		c := p.connect()
		c.relay("MULTI|GET hot", "+OK|+QUEUED")
		c.relay("GET hot|BLPOP k 0", "+QUEUED|+QUEUED")
	})
	for command, reply := range map[string]string{"GET hot": "$3|old", "BLPOP k 0": "+OK"} {
		rt.Run(t, "do not come between ASKING and "+command, func(t *testing.T) {
			p, _ := start(t)
			c := p.connect()
			c.relay("ASKING", "+OK")
			c.relay(command, reply)
		})
	}
	rt.Run(t, "stay hidden when they are late, or cut short", func(t *testing.T) {
		p, _ := start(t)
		c := p.connect()
		c.server.Hold()
		c.exchange("GET cold|GET hot", "GET cold|INFO server", "")
		rt.Sleep(cache.MaxWait)
		c.server.Release()
		rt.Expect(t, "replies", c.app.Received(), "$3|old|$3|old")
		rt.Expect(t, "Redis's commands", c.server.Received(), "GET hot")

		p.server.Script("CLIENT ID", rt.NoReply)
		p.server.Script("BLPOP", rt.NoReply)
		c.exchange("BLPOP k 0", "CLIENT ID|BLPOP k 0", "")
		c.server.SendBytes(":1")
		c.server.Close()
		rt.Expect(t, "last words", c.app.Received(), "")
	})
	rt.Run(t, "keep memory from a client that Redis would refuse", func(t *testing.T) {
		p, _ := start(t)
		p.server.Script("INFO", "-NOPERM")
		p.server.Script("PING", "-NOAUTH")
		p.server.Script("GET", "-NOAUTH")
		p.connect().exchange("GET hot", "INFO server|PING|GET hot", "-NOAUTH")
	})
	rt.Run(t, "keep memory from a client of another process", func(t *testing.T) {
		p, _ := start(t)
		p.server = rt.NewServer(t)
		p.server.Set("hot", "new")
		p.connect().exchange("GET hot", "INFO server|GET hot", "$3|new")
	})
}

func TestServedKeysCountAsUsesAndHits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, c := start(t)
		before := p.hotkeys.Stats()
		c.exchange("GET hot|GET hot|GET relaxed", "", "$3|old|$3|old|$3|old")
		c.exchange("GET hot", "", "$3|old")
		after := p.hotkeys.Stats()
		rt.Expect(t, "hot uses", after.HotHits-before.HotHits, 4)
		rt.Expect(t, "hits", after.CacheHits-before.CacheHits, 4)
	})
}

func TestEachCommandIsCountedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, c := start(t)
		expect := func(want string) {
			t.Helper()
			const format = "%d served, %d confirmed, %d relayed"
			got := fmt.Sprintf(format, p.Counts.Served.Swap(0), p.Counts.Confirmed.Swap(0), p.Counts.Relayed.Swap(0))
			rt.Expect(t, "counts", got, want)
		}
		expect("2 served, 0 confirmed, 2 relayed") // those of start, without its hidden INFO
		c.exchange("GET hot|GET hot|EVAL script 0", "EVAL script 0", "$3|old|$3|old|+OK")
		expect("2 served, 0 confirmed, 1 relayed")

		p.link.Hold()
		c.app.Send("GET hot|GET hot|GET relaxed")
		p.link.Release()
		expect("1 served, 2 confirmed, 0 relayed")
	})
}

func TestDrainingABlockedCommand(t *testing.T) {
	for reply, forClient := range map[string]string{"-UNBLOCKED by a client": "", "*2|+k|+element": "*2|+k|+element"} {
		rt.Run(t, "UNBLOCK, and then "+reply, func(t *testing.T) {
			p, c := start(t)
			p.server.Script("BLPOP", rt.NoReply)
			p.server.Script("CLIENT UNBLOCK", ":1")
			c.exchange("BLPOP k 0", "CLIENT ID|BLPOP k 0", "")
			c.Drain()
			rt.Sleep(2 * drainPause)
			rt.Expect(t, "the link's commands", p.link.Received(), "CLIENT UNBLOCK 7 ERROR")
			c.Cut()
			rt.Expect(t, "closed while an element may be on its way", c.server.Ended(), false)

			c.server.Send(reply)
			rt.Expect(t, "reply", c.app.Received(), forClient)
			rt.Expect(t, "ended", rt.IsClosed(c.done), true)
		})
	}
	for name, test := range map[string]struct{ refused, commands, unblock string }{
		"without CLIENT ID":        {"CLIENT ID", "BLPOP k 0", ""},
		"without UNBLOCK":          {"CLIENT UNBLOCK", "BLPOP k 0", "CLIENT UNBLOCK 7 ERROR"},
		"with a command behind it": {"nothing", "BLPOP k 0|INCR k", ""},
	} {
		rt.Run(t, name+", Redis is left to close", func(t *testing.T) {
			p, c := start(t)
			p.server.Script("BLPOP", rt.NoReply)
			p.server.Script("INCR", rt.NoReply)
			p.server.Script(test.refused, "-NOPERM")
			c.app.Send(test.commands)
			c.Drain()
			rt.Sleep(2 * drainPause)
			rt.Expect(t, "the link's commands", p.link.Received(), test.unblock)
			rt.Expect(t, "ended", rt.IsClosed(c.done), true)
			rt.Expect(t, "reply", c.app.Received(), "")
		})
	}
}

func TestADrainWaitsForTheEndOfATransaction(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, c := start(t)
		c.relay("MULTI", "+OK")
		c.Drain()
		rt.Sleep(time.Second)
		c.relay("EXEC", "+OK")
		rt.Expect(t, "ended", rt.IsClosed(c.done), true)
	})
}

// repeat returns a pipeline, or its replies.
func repeat(message string, count int) string { return message + strings.Repeat("|"+message, count-1) }

// largeReply is longer than buffers.Small, and short enough to be cached.
func largeReply() string { return "$40000|" + strings.Repeat("v", 40000) }

func TestAnIdleSessionHoldsNoMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, c := start(t)
		p.server.Script("GET hot2", largeReply())
		c.relay("GET hot2", largeReply())
		c.exchange("GET hot2|GET hot", "", largeReply()+"|$3|old")
		c.relay(repeat("INCR k", 100), repeat("+OK", 100))
		p.expectNothingLent("while idle")
	})
}

func TestASessionGivesAllBackHoweverItEnds(t *testing.T) {
	for name, end := range map[string]func(*conn){
		"the client closes": func(c *conn) { c.app.Close() },
		"the proxy stops":   func(c *conn) { c.stop() },
		"it is cut":         func(c *conn) { c.Cut() },
		"Redis closes": func(c *conn) {
			c.server.Close()
			c.app.Listen()
		},
	} {
		rt.Run(t, name, func(t *testing.T) {
			p, other := start(t)
			p.server.Script("GET hot2", rt.NoReply)
			p.server.Script("INCR", rt.NoReply)
			c := p.connectWithoutReading()
			// This leaves unread replies, half a fill, a long queue and half a command.
			c.app.Send("GET hot")
			c.app.Send("GET relaxed")
			c.app.Send("GET hot2")
			c.app.Send(repeat("INCR k", 100) + "|INCR hot|*2")
			c.server.Send("*2|+half")
			other.relay("GET hot", "$3|old")
			other.exchange("GET hot", "", "$3|old")
			rt.Expect(t, "holds memory", p.Buffers.Lent() > buffers.Small, true)

			end(c)
			rt.Expect(t, "ended", rt.IsClosed(c.done), true)
			p.expectNothingLent("after the end")
			other.relay("GET hot", "$3|old") // the unanswered write may have been carried out
		})
	}
}

func TestScarceMemory(t *testing.T) {
	for lent, relayed := range map[int]string{0: "", tight: "GET hot2"} {
		rt.Run(t, fmt.Sprint("a client that does not read, with ", lent), func(t *testing.T) {
			p, first := start(t)
			p.server.Script("GET hot2", largeReply())
			first.app.Send("GET hot2")
			p.occupy(lent)
			c := p.connectWithoutReading()
			c.app.Send("GET hot2|GET hot2")
			rt.Sleep(roomTimeout)
			rt.Expect(t, "Redis's commands", c.server.Received("INFO"), relayed)
			c.app.Listen()
			rt.Expect(t, "replies are whole", c.app.Received() == repeat(largeReply(), 2), true)
		})
	}
	for lent, relayed := range map[int]string{tight: "", exhausted: "GET hot2"} {
		rt.Run(t, fmt.Sprint("a large fill, with ", lent), func(t *testing.T) {
			p, c := start(t)
			p.occupy(lent)
			p.server.Script("GET hot2", largeReply())
			c.relay("GET hot2", largeReply())
			c.exchange("GET hot2", relayed, largeReply())
		})
	}
	rt.Run(t, "a long pipeline waits for a slow Redis", func(t *testing.T) {
		p, c := start(t)
		p.occupy(tight)
		c.server.Hold()
		c.app.Send(repeat("INCR k", 100))
		rt.Sleep(2 * queueTimeout)
		rt.Expect(t, "holds commands back", strings.Count(c.server.Received(), "INCR") < 100, true)
		c.server.Release()
		rt.Expect(t, "replies", c.app.Received(), repeat("+OK", 100))
		rt.Expect(t, "sessions that only relay", p.Counts.Unpaired.Load(), 0)
	})
	rt.Run(t, "but not for a client that reads only when it has sent all", func(t *testing.T) {
		p, _ := start(t)
		p.occupy(tight)
		c := p.connectWithoutReading()
		c.app.Send(repeat("INCR k", 100))
		rt.Sleep(2 * queueTimeout)
		rt.Expect(t, "Redis's commands", c.server.Received(), repeat("INCR k", 100))
		c.app.Listen()
		rt.Expect(t, "replies", c.app.Received(), repeat("+OK", 100))
	})
}
