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

func TestAnOlderWorkersLimitsGoToTheOthers(t *testing.T) {
	older, a, b := new(Conn), new(Conn), new(Conn)
	a.knowsLimits.Store(true)
	b.knowsLimits.Store(true)
	all := []*Conn{older, a, b}
	r := &Routes{Up: all, shards: all, limiting: all[1:]}

	takenOver := map[*Conn]int{}
	for i := range 300 {
		key := fmt.Sprint("ip:", i)
		if own := r.For(key); own == older {
			takenOver[r.ForLimit(key)]++
		} else if r.ForLimit(key) != own {
			t.Errorf("%s has moved from a worker that knows limits", key)
		}
	}
	if len(takenOver) != 2 || takenOver[a] == 0 || takenOver[b] == 0 {
		t.Errorf("the older worker's keys go to %v", takenOver)
	}
	if alone := (&Routes{Up: all[:1], shards: all[:1]}); alone.ForLimit("ip:1") != nil {
		t.Error("an older worker is given a limit")
	}
}
