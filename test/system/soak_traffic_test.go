//go:build soak

package system

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/client"
)

const (
	// trafficThreshold is that of the busy and the cold keys.
	trafficThreshold = 20
	// writeEvery is the pace of writes, to the written keys and again to the contended ones.
	writeEvery = 40 * time.Millisecond
	// writeTimeout also bounds the writes that are under way at once.
	writeTimeout = 10 * time.Second
)

// writtenKeys are written in turn. They are so many that a key's next write comes
// long after faultDelay, and so cannot hide that the last one was lost.
func writtenKeys() []string { return numberedKeys("k-written", 600) }

// contendedKeys are written all the time, and load slowly, so that drops arrive during loads.
func contendedKeys() []string { return numberedKeys("k-contended", 3) }

// useKeys uses busy keys without end, and endless cold ones up to one short of their threshold.
func (s *soak) useKeys(ctx context.Context) {
	const half = trafficThreshold / 2
	for n := 0; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		for _, in := range s.instances {
			allHot(in.Client, "busy")
			in.IsHot(fmt.Sprint("edited", rand.N(100)))
		}
		for range 500 {
			n++
			key := fmt.Sprint("cold", n)
			s.instances[n%shopInstances].Use(key, half, client.RedisKey)
			s.instances[(n+1)%shopInstances].Use(key, half-1, client.RedisKey)
		}
	}
}

// readContendedKeys has two readers on each instance, so that they share loads.
func (s *soak) readContendedKeys(ctx context.Context) {
	const pause, latency = 10 * time.Millisecond, 20 * time.Millisecond
	var reading sync.WaitGroup
	for _, in := range s.instances {
		for range 2 {
			reading.Go(func() { in.keepReading(ctx, contendedKeys(), pause, latency) })
		}
	}
	reading.Wait()
}

// keepWriting writes at a steady pace, however long a fault holds up each write.
func (s *soak) keepWriting(ctx context.Context) {
	var writing sync.WaitGroup
	defer writing.Wait()
	written := writtenKeys()
	contended := contendedKeys()
	for n := 0; ctx.Err() == nil; n++ {
		writing.Go(func() { s.write(written[n%len(written)]) })
		writing.Go(func() { s.write(contended[n%len(contended)]) })
		time.Sleep(writeEvery)
	}
}

// write changes a key on any instance, and drops it in any way.
func (s *soak) write(key string) {
	ctx, cancel := context.WithTimeout(s.t.Context(), writeTimeout)
	defer cancel()
	writer := s.instances[rand.N(shopInstances)]

	var err error
	switch rand.N(10) {
	case 0:
		err = writer.write(ctx, key, writer.Remove)
	case 1: // as Java and "hotkey keys remove" do it
		err = s.backend.write(key, nil, func() error { return s.registry.Remove(ctx, "shop", key) })
	default:
		err = writer.write(ctx, key, writer.Invalidate)
	}

	if err == nil {
		s.writes.confirmed.Add(1)
	} else {
		s.writes.failed.Add(1)
	}
}

type writeCounts struct{ confirmed, failed atomic.Int64 }

// take returns the counts since the last call.
func (c *writeCounts) take() (confirmed, failed int64) { return c.confirmed.Swap(0), c.failed.Swap(0) }
