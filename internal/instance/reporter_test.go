package instance

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
)

func TestTallySumsAsAMapDoes(t *testing.T) {
	type typedKey struct {
		key     string
		keyType KeyType
	}
	tally := newTally()
	random := rand.New(rand.NewPCG(1, 2))
	for _, keys := range []int{10, 30_000, 10, 0, 1, 300, 30_000} { // The indexes grow and shrink.
		want := map[typedKey]int64{}
		for range 3 * keys {
			n := random.IntN(keys)
			k := typedKey{key: fmt.Sprint(n, strings.Repeat("x", n%40)), keyType: KeyType(random.IntN(2))}
			count := 1 + random.Int64N(5)
			want[k] += count
			tally.add(k.key, k.keyType, count, 100, false)
		}

		tally.drain(func(key []byte, s *sum) {
			k := typedKey{key: string(key), keyType: s.keyType}
			if want[k] != int64(s.count) {
				t.Fatalf("%v has %d uses, want %d", k, s.count, want[k])
			}
			delete(want, k)
		})
		if len(want) > 0 {
			t.Fatalf("%d of %d keys were lost", len(want), keys)
		}
	}
}

// sinkWorker answers a client as a worker does, and then only adds up the bytes that it reads.
func sinkWorker(t *testing.T, packed bool) (address string, read *atomic.Int64) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })

	welcome := proto.NewEnvelope(proto.Type_EMPTY, "")
	welcome.Welcome = &proto.Welcome{Worker: new(int64(1)), Packed: &packed}
	answer := append(testkit.Frame(t, welcome), testkit.Frame(t, proto.NewEnvelope(proto.Type_PONG, ""))...)

	read = new(atomic.Int64)
	go func() {
		socket, err := listener.Accept()
		if err != nil {
			return
		}
		defer func() { _ = socket.Close() }()
		buffer := make([]byte, 1<<20)
		for {
			n, err := socket.Read(buffer)
			if err != nil {
				return
			}
			if read.Add(int64(n)) == int64(n) {
				_, _ = socket.Write(answer)
			}
		}
	}()
	return listener.Addr().String(), read
}

func TestReportingAllocatesNothingAndPacksOnlyIfItMay(t *testing.T) {
	keys := make([]string, 2000)
	for i := range keys {
		keys[i] = fmt.Sprintf("sku__%09d", i)
	}

	for packed, bytesPerKey := range map[bool]int64{true: 16, false: 37} {
		address, read := sinkWorker(t, packed)
		in := bare(t, time.Second, 100, time.Minute)
		pool := link.NewPool(link.PoolConfig{App: "shop", Log: slog.New(slog.DiscardHandler), Follower: new(registry.Follower)})
		t.Cleanup(pool.Close)
		pool.Note([]registry.Entry{{Kind: registry.Workers, Scope: registry.DefaultGroup, Name: "w", Value: address}})
		testkit.Eventually(t, "the client is connected", func() bool { return len(pool.Routes().Up) == 1 })

		r := newReporter(in, pool.Routes)
		rounds := int64(0)
		round := func() {
			for _, key := range keys {
				in.Use(key, 1, RedisKey)
			}
			r.reportNow()
			rounds++
		}
		for range 20 { // The buffers grow.
			round()
		}
		if n := testing.AllocsPerRun(30, round); n != 0 {
			t.Errorf("packed %v: a report takes %v allocations", packed, n)
		}

		uses := rounds * int64(len(keys))
		testkit.Eventually(t, "the reports have arrived", func() bool { return read.Load() >= uses*bytesPerKey })
		if got := read.Load() / uses; got != bytesPerKey {
			t.Errorf("packed %v: a use takes %d bytes, want %d", packed, got, bytesPerKey)
		}
	}
}
