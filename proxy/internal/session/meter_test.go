package session

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hotkey/hotkey/internal/instance"
	rt "github.com/hotkey/hotkey/proxy/internal/redistest"
)

// measuredConn returns a new session, whose traffic alone is counted by the returned cluster's instance.
func (p *proxy) measuredConn() (*conn, *instance.StandIn) {
	config := instance.Config{App: "shop"}
	rt.Expect(p.t, "error", config.Complete(), nil)
	in, cluster := instance.NewStandIn(config)
	p.t.Cleanup(in.Close)
	p.Traffic = in
	return p.connect(), cluster
}

// describeSample lists each key's uses, writes, uses served from memory and largest reply. It also returns all bytes.
func describeSample(cluster *instance.StandIn) (text string, bytes uint64) {
	synctest.Wait()
	var keys []string
	for _, r := range cluster.Sample() {
		bytes += uint64(r.Bytes.Sum)
		if r.Key != "" {
			keys = append(keys, fmt.Sprintf("%s %v/%v/%v %vB", r.Key, r.Uses.Sum, r.Writes.Sum, r.Served, r.Largest))
		}
	}
	return strings.Join(keys, ", "), bytes
}

func TestEachKeyGetsItsOwnReply(t *testing.T) {
	large := "$100|" + strings.Repeat("x", 100) // 108 bytes
	for name, c := range map[string]struct{ commands, replies, want string }{
		"a pipeline":    {"GET a|PING|GET b|SET a 1", "$1|x|+PONG|" + large + "|+OK", "a 2/1/0 7B, b 1/0/0 108B"},
		"several keys":  {"MGET a b c", "*3|$-1|" + large + "|$1|x", "a 1/0/0 5B, b 1/0/0 108B, c 1/0/0 7B"},
		"one for all":   {"MGET a b", "-ERR 123", "a 1/0/0 5B, b 1/0/0 5B"},
		"a push":        {"GET a", ">2|+message|" + large + "|$1|x", "a 1/0/0 7B"},
		"a transaction": {"MULTI|SET a 1|GET b|EXEC", "+OK|+QUEUED|+QUEUED|*2|+OK|" + large, "a 1/1/0 5B, b 1/0/0 108B"},
		"a discard":     {"MULTI|SET a 1|DISCARD", "+OK|+QUEUED|+OK", "a 1/1/0 0B"},
		"no pairing":    {"SUBSCRIBE c|GET a", "*3|+subscribe|+c|:1|$1|x", "a 1/0/0 0B"},
	} {
		for _, pieceSize := range []int{1, 1000} {
			rt.Run(t, fmt.Sprint(name, " in pieces of ", pieceSize), func(t *testing.T) {
				p, _ := start(t)
				conn, cluster := p.measuredConn()
				cluster.Look(true)
				conn.server.Hold() // and never release: the test gives the replies itself
				conn.app.Send(c.commands)

				replies := rt.Encode(c.replies)
				for i := 0; i < len(replies); i += pieceSize {
					piece := []byte(replies[i:min(len(replies), i+pieceSize)])
					conn.mu.Lock()
					conn.takeReplies(piece)
					conn.countReplies(len(piece))
					conn.deliver()
					conn.mu.Unlock()
				}

				got, sampled := describeSample(cluster)
				rt.Expect(t, "the sample", got, c.want)
				rt.Expect(t, "the replies", conn.app.Received(), c.replies)
				rt.Expect(t, "the meter's memory", conn.meter.size, 0)
				total := uint64(len(rt.Encode(c.commands)) + len(replies))
				rt.Expect(t, "the total of bytes", cluster.Totals().GetBytes(), total)
				if sampled > total || sampled < total-8 { // An array's header goes to no key.
					t.Errorf("the sample has %d of %d bytes", sampled, total)
				}
			})
		}
	}
}

func TestRepliesFromMemoryAreMeasuredToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, _ := start(t)
		c, cluster := p.measuredConn()
		c.relay("GET cold", "$3|old")
		c.exchange("GET hot", "INFO server", "$3|old")
		got, _ := describeSample(cluster)
		rt.Expect(t, "the sample while nobody looks", got, "")

		cluster.Look(true)
		c.exchange("GET hot|GET hot|GET hot", "", "$3|old|$3|old|$3|old")
		got, _ = describeSample(cluster)
		rt.Expect(t, "the sample", got, "hot 3/0/3 9B")
		rt.Expect(t, "the uses", cluster.Totals().GetProxied(), 5)
	})
}

func TestCommandsThatRedisNeverAnswersAreStillCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, _ := start(t)
		c, cluster := p.measuredConn()
		cluster.Look(true)
		c.server.Hold()

		const commands = 2 * maxMeasured / measuredSize
		c.app.SendBytes(strings.Repeat("GET a\r\n", commands))
		c.mu.Lock()
		held := c.meter.size
		c.mu.Unlock()
		if held == 0 || held > maxMeasured {
			t.Errorf("the meter holds %d bytes", held)
		}

		c.stop()
		<-c.done
		var uses float64
		for _, r := range cluster.Sample() {
			uses += r.Uses.Sum
		}
		if uses < 0.9*commands || uses > 1.1*commands {
			t.Errorf("the sample stands for %v of %d uses", uses, commands)
		}
	})
}
