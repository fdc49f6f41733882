package proxy_test

import (
	"bytes"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

// A delayLine forwards connections, as a network or a load balancer does.
// It can hold back what the server sends on the proxy's own, and make any packet late.
type delayLine struct {
	address string
	gate    sync.RWMutex

	mu     sync.Mutex
	target string
	jitter *rand.Rand // nil for none
}

func startDelayLine(t testing.TB, target string) *delayLine {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	d := &delayLine{address: l.Addr().String(), target: target}
	go func() {
		for {
			in, err := l.Accept()
			if err != nil {
				return
			}
			go d.forward(in)
		}
	}()
	return d
}

// switchTo leads new connections to another server, and leaves the old ones where they are.
func (d *delayLine) switchTo(target string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.target = target
}

// delayAtRandom makes some packets late, in either direction.
func (d *delayLine) delayAtRandom(random *rand.Rand) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.jitter = random
}

// hold delays invalidations until the returned function is called.
func (d *delayLine) hold() (release func()) {
	d.gate.Lock()
	return sync.OnceFunc(d.gate.Unlock)
}

func (d *delayLine) forward(in net.Conn) {
	d.mu.Lock()
	target := d.target
	d.mu.Unlock()
	out, err := net.Dial("tcp", target)
	if err != nil {
		_ = in.Close()
		return
	}

	var isLink atomic.Bool
	go pump(in, out, func(packet []byte) {
		if bytes.Contains(packet, []byte("hotkey-proxy")) {
			isLink.Store(true)
		}
		time.Sleep(d.delay(false))
	})
	pump(out, in, func([]byte) {
		if isLink.Load() {
			d.gate.RLock()
			d.gate.RUnlock() //nolint:staticcheck // it only waits for the gate
		}
		time.Sleep(d.delay(isLink.Load()))
	})
}

// delay is longer for invalidations, as their being late is what a proxy must survive.
func (d *delayLine) delay(invalidations bool) time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.jitter == nil || d.jitter.IntN(3) > 0 {
		return 0
	}
	longest := 6 * time.Millisecond
	if invalidations {
		longest = 30 * time.Millisecond
	}
	return time.Duration(d.jitter.Int64N(int64(longest)))
}

func pump(from, to net.Conn, before func(packet []byte)) {
	defer func() { _ = to.Close() }()
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		before(buffer[:n])
		_, _ = to.Write(buffer[:n]) // a failure shows in the other direction
	}
}
