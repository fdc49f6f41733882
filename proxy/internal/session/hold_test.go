package session

import (
	"strings"
	"testing"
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

func TestAReadThatFillsItsBufferBorrowsNoOtherForLong(t *testing.T) {
	rt.Run(t, "a reply of 4,096 bytes", func(t *testing.T) {
		p, c := start(t)
		p.server.Script("GET cold", "$4087|"+strings.Repeat("v", 4087))
		c.app.Send("GET cold")
		rt.Sleep(time.Second)
		p.expectLent("while idle", 0)
	})
}
