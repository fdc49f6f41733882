package dev

import (
	"fmt"
	"hash/crc32"

	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/internal/traffic"
)

// The demo needs no Redis. Its instances count each command as a proxy in front of a made-up cluster would.
const (
	demoNodes = 3
	// commandOverhead is about what a command has besides its key.
	commandOverhead = 20
)

// A command is one use of a key in Redis.
type command struct {
	key        string
	writes     bool
	replyBytes int
}

func nodeOf(key string) string {
	return fmt.Sprintf("redis-%d:6379", 1+crc32.ChecksumIEEE([]byte(key))%demoNodes)
}

// run counts the command on one of the instances, and says whether that would have answered it from memory.
func (c command) run(on *instance.Instance, all []*instance.Instance) (served bool) {
	// A hot key's attachment is the version for which the instance has the value, or zero.
	if h := on.Use(c.key, 1, instance.RedisKey); h != nil && !c.writes {
		version := h.Version()
		served = h.Attachment.Swap(version) == version
	}
	if c.writes {
		for _, in := range all {
			if h := in.Peek(c.key); h != nil {
				h.Attachment.Store(uint64(0))
			}
		}
	}

	bytes := commandOverhead + len(c.key) + c.replyBytes
	load := traffic.Load{
		Uses:    traffic.Count{Sum: 1},
		Bytes:   traffic.Count{Sum: float64(bytes)},
		Proxied: 1,
		Largest: float64(c.replyBytes),
	}
	if c.writes {
		load.Writes.Sum = 1
	}
	if served {
		load.Served = 1
		on.CountServed(1)
	}
	on.CountProxied(1, int64(load.Writes.Sum))
	on.CountBytes(int64(bytes))
	if on.Observed() {
		on.Observe(c.key, nodeOf(c.key), load)
	}
	return served
}
