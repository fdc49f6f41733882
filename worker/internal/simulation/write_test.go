package simulation

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
)

const (
	// Keys are written in turn, and seldom enough that the next write does not hide a missed drop.
	keyCount   = 180
	writeEvery = 100 * time.Millisecond

	maxAttempts   = 8
	reconnectWait = 2 * time.Second
)

// A key is one row of the backend.
type key struct {
	index   int
	name    string
	version int
}

// A drop is one call of Invalidate or Remove.
type drop struct {
	key       *key
	version   int
	action    broadcast.Action
	attempts  int
	confirmed bool
	routes    int       // those of its last attempt
	giveUpAt  time.Time // if the routes have not changed by then
}

func newKeys() (keys []key) {
	for i := range keyCount {
		keys = append(keys, key{index: i, name: fmt.Sprint("key", i)})
	}
	return keys
}

func (s *simulation) keyNamed(name string) *key {
	index, _ := strconv.Atoi(strings.TrimPrefix(name, "key")) // newKeys has made the name
	return &s.keys[index]
}

// write has a random instance change the next key.
func (s *simulation) write() {
	in := pick(s, s.instances)
	k := &s.keys[s.nextKey%keyCount]
	s.nextKey++
	k.version++
	s.logKey(k.name, "%s writes version %d of %s", in.name, k.version, k.name)
	in.load(k)

	d := &drop{key: k, version: k.version, action: broadcast.Invalidate}
	if s.oneIn(4) {
		d.action = broadcast.Remove
	}
	s.checkDelivery(in, d)
	in.deliver(d)
}

// writeBurst makes some writes within the next moments, when a change or a fault is in mid-air.
func (s *simulation) writeBurst() {
	for range 8 {
		s.after(s.between(0, 60*time.Millisecond), s.write)
	}
}

// deliver is Pool.Deliver.
func (in *instance) deliver(d *drop) {
	d.routes = in.routes
	serving := in.tracker.Serving()
	if len(serving) == 0 {
		in.retry(d)
		return
	}

	owner := serving[proto.Shard(d.key.name, len(serving))]
	c := in.peer(owner).up()
	if c == nil && time.Now().Before(in.tracker.StandInFrom(owner)) {
		in.s.after(maxDelay, func() { in.deliver(d) })
		return
	}
	if c == nil {
		c = in.standIn(d.key, serving)
	}
	if c == nil {
		in.retry(d)
		return
	}
	d.attempts++
	c.ping(d)
}

// standIn is the second half of Routes.For.
func (in *instance) standIn(k *key, serving []string) *connection {
	var up []*connection
	for _, address := range serving {
		if c := in.peer(address).up(); c != nil {
			up = append(up, c)
		}
	}
	if len(up) == 0 {
		return nil
	}
	return up[proto.Shard(k.name, len(serving)*len(up))/len(serving)]
}

// retry keeps a drop for when the routes change. If they do not, the caller gets an error.
func (in *instance) retry(d *drop) {
	if d.giveUpAt.IsZero() {
		d.giveUpAt = time.Now().Add(reconnectWait)
	}
	switch {
	case d.attempts == maxAttempts:
	case d.routes != in.routes:
		in.s.after(0, func() { in.deliver(d) })
	default:
		in.waiting = append(in.waiting, d)
	}
}

func (in *instance) routesChanged() {
	in.routes++
	for _, d := range in.waiting {
		if time.Now().Before(d.giveUpAt) {
			in.s.after(0, func() { in.deliver(d) })
		}
	}
	in.waiting = nil
}
