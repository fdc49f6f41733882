package clienttest_test

import (
	"fmt"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clienttest"
)

const limits = `
- {match: "ip:*", limit: 20/m, burst: 2}
- {match: "trial:*", limit: 1/h, shadow: true}`

func withLimits(t *testing.T, test func(*testing.T, *clienttest.Client)) {
	synctest.Test(t, func(t *testing.T) { test(t, clienttest.New(t, limits, client.Config{})) })
}

func expectWait(t *testing.T, c *clienttest.Client, key string, n int, want time.Duration) {
	t.Helper()
	if ok, wait := c.AllowN(key, n); wait != want || ok != (want == 0) {
		t.Errorf("AllowN(%q, %d) = %v, %v; want a wait of %v", key, n, ok, wait, want)
	}
}

func TestEachKeyHasItsOwnBucket(t *testing.T) {
	withLimits(t, func(t *testing.T, c *clienttest.Client) {
		expectWait(t, c, "ip:1", 2, 0)
		expectWait(t, c, "ip:1", 1, 3*time.Second)
		expectWait(t, c, "ip:1", 0, 0)
		expectWait(t, c, "ip:2", 3, 3*time.Second) // more than the burst
		expectWait(t, c, "ip:2", 1, 0)
		expectWait(t, c, "no limit", math.MaxInt, 0)
		time.Sleep(3 * time.Second)
		expectWait(t, c, "ip:1", 1, 0)

		if ok, _ := c.AllowN("ip:3", math.MaxInt); ok {
			t.Error("a huge count has overflowed")
		}
		_ = c.Close()
		expectWait(t, c, "ip:1", 1, 0)
	})
}

func TestExceedPutsAKeyOverItsLimit(t *testing.T) {
	withLimits(t, func(t *testing.T, c *clienttest.Client) {
		c.Exceed("ip:1", time.Minute)
		time.Sleep(time.Second)
		expectWait(t, c, "ip:1", 1, 59*time.Second)
		expectWait(t, c, "ip:2", 1, 0)
		c.Exceed("ip:1", 0)
		expectWait(t, c, "ip:1", 1, 0)
	})
}

func TestAShadowCountsRefusalsAndRefusesNothing(t *testing.T) {
	withLimits(t, func(t *testing.T, c *clienttest.Client) {
		for range 3 {
			expectWait(t, c, "trial:1", 1, 0)
		}
		if s := c.Stats(); s.Admitted != 1 || s.ShadowRefused != 2 || s.Refused != 0 {
			t.Errorf("the stats are %+v", s)
		}
	})
}

func TestACrowdDoesNotPushOutAKeyThatIsOverItsLimit(t *testing.T) {
	withLimits(t, func(t *testing.T, c *clienttest.Client) {
		expectWait(t, c, "ip:busy", 2, 0)
		for i := range 300_000 {
			if ok, _ := c.Allow(fmt.Sprint("ip:", i)); !ok {
				t.Fatalf("address %d is refused its first request", i)
			}
		}
		expectWait(t, c, "ip:busy", 1, 3*time.Second)
	})
}

func TestAllowAllocatesNothing(t *testing.T) {
	c := clienttest.New(t, limits, client.Config{})
	address := "203.0.113.7"
	if n := testing.AllocsPerRun(1000, func() { c.Allow("ip:" + address) }); n > 0 {
		t.Errorf("it allocates %v times", n)
	}
}
