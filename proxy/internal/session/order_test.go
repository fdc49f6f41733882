package session

import (
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hotkey/hotkey/proxy/internal/cache"
	rt "github.com/hotkey/hotkey/proxy/internal/redistest"
)

func TestWhatAReadMayOvertake(t *testing.T) {
	for _, test := range []struct {
		earlier, read string
		overtakes     bool
	}{
		{"GET cold", "GET hot", true},
		{"SET other 1", "GET hot", false},
		{"EVAL script 0", "GET hot", false},
		{"SET other 1", "MGET relaxed hot", false},
		{"SET other 1 NX", "GET relaxed", true},
		{"EVAL script 0", "GET relaxed", true},
		{"INCR relaxed", "GET relaxed", false},
		{"SELECT 1", "GET relaxed", false},
	} {
		rt.Run(t, test.earlier+", "+test.read, func(t *testing.T) {
			p, c := start(t)
			// Keys fall into classes at random, and a write holds up the reads of its whole class.
			other := "other"
			for c.requests.lastWriteOf(other) == c.requests.lastWriteOf("relaxed") {
				other += "x"
			}
			earlier := strings.Replace(test.earlier, "other", other, 1)
			p.server.Script("MGET", "$3|old")
			c.relay("MGET relaxed hot", "$3|old")
			p.server.Script(earlier, "+first")

			relayed := earlier
			if !test.overtakes {
				relayed += "|" + test.read
			}
			c.server.Hold()
			c.exchange(earlier+"|"+test.read, relayed, "")
			rt.Expect(t, "the link's commands", p.link.Received(), "")
			c.server.Release()
			rt.Expect(t, "replies", c.app.Received(), "+first|$3|old")
		})
	}
}

func TestAWriteIsSeenBeforeItsInvalidationArrives(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, c := start(t)
		writer := p.connect()
		p.server.Script("INCR", rt.NoReply)
		writer.relay("INCR hot", "")
		c.relay("GET hot", "$3|old") // the write is still on its way, so this caches the old value again
		c.exchange("GET hot", "", "$3|old")

		p.link.Hold()
		p.server.Set("hot", "new")
		writer.server.Send(":1")
		c.app.Send("GET hot")
		rt.Sleep(cache.MaxWait)
		rt.Expect(t, "reply", c.app.Received(), "$3|new")
	})
}

func TestAReadAfterALockIsNoOlderThanTheLock(t *testing.T) {
	for name, wait := range map[string]func(*proxy){
		"the invalidation is late": func(p *proxy) { p.link.Release() },
		"the link is silent":       func(*proxy) { rt.Sleep(cache.MaxWait) },
	} {
		rt.Run(t, name, func(t *testing.T) {
			p, c := start(t)
			p.link.Hold()
			p.server.Set("hot", "new")
			p.connect().relay("SET lock 1 NX", "+OK")
			c.exchange("GET relaxed", "", "$3|old")
			c.exchange("GET hot", "", "")
			wait(p)
			rt.Expect(t, "reply", c.app.Received(), "$3|new")
		})
	}
}

func TestWhichRepliesAreHandovers(t *testing.T) {
	for _, test := range []struct {
		before, command, reply string
		handover               bool
	}{
		{"", "GET cold", "$1|v", false},
		{"", "SET k v", "+OK", false},
		{"", "INCR k", ":1", false},
		{"", "SET k v NX", "+OK", true},
		{"", "SET k v NX", "$-1", false},
		{"", "SET k v NX", "_", false},
		{"", "SET k v NX GET", "$-1", true},
		{"", "SET k v NX GET", "$1|v", false},
		{"", "SETNX k v", ":1", true},
		{"", "SETNX k v", ":0", false},
		{"", "GETSET k v", "$-1", true},
		{"", "LPOP k", "$0|", true},
		{"", "LPOP k", "-WRONGTYPE", false},
		{"", "BLPOP k 1", "*2|$1|k|$1|v", true},
		{"", "BLPOP k 1", "*-1", false},
		{"", "EVAL script 0", "-ERR it may have written first", true},
		{"", "WATCH k", "+OK", true},
		{"MULTI|LRANGE k 0 0|LTRIM k 1 -1", "EXEC", "*2|*1|$1|v|+OK", true},
		{"MULTI|SET k v", "EXEC", "*1|+OK", false},
		{"MULTI|LPOP k", "EXEC", "*1|$1|v", true},
		{"MULTI|EVAL script 0", "EXEC", "*1|:0", true},
		{"WATCH k|MULTI|SET k v", "EXEC", "*1|+OK", true},
		{"WATCH k|MULTI|SET k v", "EXEC", "*-1", false},
		{"", "PING", ">2|+invalidate|_|+PONG", true},
		{"SUBSCRIBE news", "PING", "*3|+message|+news|+text", true},
	} {
		reply := rt.Encode(test.reply)
		rt.Run(t, test.before+" "+test.command+" "+test.reply, func(t *testing.T) {
			p, _ := start(t)
			for split := 1; split <= len(reply); split++ {
				c := p.connect()
				p.server.Script(test.command, rt.NoReply)
				if test.before != "" {
					c.app.Send(test.before)
				}
				c.app.Send(test.command)
				c.app.Received()

				before := p.Cache.Handovers().Strict
				c.server.SendBytes(reply[:split])
				counted := p.Cache.Handovers().Strict > before
				c.server.SendBytes(reply[split:])
				rt.Expect(t, "reply", c.app.Received(), test.reply)
				// One byte may be too little to tell, and then it is safe to count.
				if split > 1 || test.handover {
					rt.Expect(t, "counted at "+reply[:split], counted, test.handover)
				}
			}
		})
	}
}

func TestAReplyFromMemoryDoesNotCutIntoAPush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, c := start(t)
		c.server.Send(">2|+invalidate")
		c.exchange("GET relaxed", "", ">2|+invalidate")
		c.server.Send("_")
		rt.Expect(t, "the rest", c.app.Received(), "_|$3|old")
	})
}
