package simulation

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/hotkey/hotkey/worker/internal/broadcast"
)

const (
	// Keys are written in turn, and seldom enough that the next write does not hide a missed drop.
	keyCount   = 180
	writeEvery = 100 * time.Millisecond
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
	written   time.Time
	action    broadcast.Action
	attempts  int
	confirmed time.Time // zero until it is
	carriers  []*worker // those that had accepted it by then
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

	d := &drop{key: k, version: k.version, written: time.Now(), action: broadcast.Invalidate}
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
