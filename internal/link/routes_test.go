package link

import (
	"fmt"
	"testing"
	"time"

	"github.com/hotkey/hotkey/proto"
)

func TestOnlyTheKeysOfADownWorkerMoveAndTheySpread(t *testing.T) {
	a, b := new(Conn), new(Conn)
	routes := Routes{Up: []*Conn{a, b}, shards: []*Conn{a, nil, b, nil}}

	moved := map[*Conn]int{} // of the keys of shard 1
	for i := range 4000 {
		key := fmt.Sprint("sku__", i)
		shard := proto.Shard(key, 4)
		got := routes.For(key)
		if owner := routes.shards[shard]; owner != nil && got != owner {
			t.Fatalf("%s has left a worker that is up", key)
		}
		if shard == 1 {
			moved[got]++
		}
	}
	if moved[nil] > 0 || moved[a] < 400 || moved[b] < 400 {
		t.Errorf("of about 1000 keys, the workers took %d and %d, and %d were lost", moved[a], moved[b], moved[nil])
	}
}

func TestAnotherFailedAttemptToConnectDoesNotProlongTheWait(t *testing.T) {
	up := new(Conn)
	start := time.Now()
	allUp := &Routes{Listed: 2, Settled: true, shards: []*Conn{up, new(Conn)}}
	oneLost := &Routes{Listed: 2, Settled: true, shards: []*Conn{up, nil}}
	stillLost := &Routes{Listed: 2, Settled: true, shards: []*Conn{up, nil}}

	if !oneLost.succeed(allUp, start) || stillLost.succeed(oneLost, start.Add(time.Second)) {
		t.Error("only the loss should be news")
	}
	if wait := stillLost.waitUntil.Sub(start); wait != reconnectWait {
		t.Errorf("drops wait until %v after the loss", wait)
	}
}
