package session

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	rt "github.com/hotkey/hotkey/proxy/internal/redistest"
)

func TestAWaitingReadHoldsUpReadsButNotWrites(t *testing.T) {
	for behind, relayed := range map[string]string{"SET k 1": "GET hot|SET k 1", "PUBLISH c m": "GET hot|PUBLISH c m", "GET cold": ""} {
		rt.Run(t, behind, func(t *testing.T) {
			p, c := start(t)
			c.relay("SET lock 1 NX", "+OK")
			p.link.Hold()
			c.app.Send("GET hot|" + behind)
			rt.Sleep(2 * holdWritesFor)
			rt.Expect(t, "Redis's commands", c.server.Received(), relayed)
			p.link.Release()
		})
	}
}

func TestOneFillServesAllWhoWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, filler := start(t)
		var waiters []*conn
		for range 20 {
			c := p.connect()
			c.exchange("GET hot", "INFO server", "$3|old")
			waiters = append(waiters, c)
		}

		filler.relay("SET hot new", "+OK")
		filler.server.Hold()
		filler.exchange("GET hot", "GET hot", "")
		for _, c := range waiters {
			c.exchange("GET hot", "", "")
		}
		filler.server.Release()
		for _, c := range append(waiters, filler) {
			rt.Expect(t, "the reply", c.app.Received(), "$3|new")
			rt.Expect(t, "Redis's commands", c.server.Received(), "")
		}
	})
}

func TestAReadThatFillsItsBufferBorrowsNoOtherForLong(t *testing.T) {
	rt.Run(t, "a reply of 4,096 bytes", func(t *testing.T) {
		p, c := start(t)
		p.server.Script("GET cold", "$4087|"+strings.Repeat("v", 4087))
		c.app.Send("GET cold")
		rt.Sleep(time.Second)
		p.expectNothingLent("while idle")
	})
}

func TestAStopWaitsForTheEndOfAnOpenTransaction(t *testing.T) {
	rt.Run(t, "but not for the next", func(t *testing.T) {
		_, c := start(t)
		c.app.Send("MULTI")
		passed := c.Mark()
		c.app.Send("SET k 1")
		rt.Expect(t, "passed after one more command", passed(), false)
		c.app.Send("EXEC|MULTI")
		rt.Expect(t, "passed after EXEC", passed(), true)
	})
}
