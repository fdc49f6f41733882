package broadcast

import (
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// An Action is what happens to a key.
type Action uint8

// The actions.
const (
	// Hot makes the key hot.
	Hot Action = iota
	// Invalidate drops the key's values, and leaves it as hot as it is.
	Invalidate
	// Remove cools the key.
	Remove
	// RemoveInEtcd is a Remove that clients learn of from etcd.
	RemoveInEtcd
)

// An Event is something that happens to a key. Members see events in the order in which they were queued.
type Event struct {
	Key    string
	Action Action

	// Rule, Count and Type say why a key turned hot.
	Rule  *rules.Rule
	Count int64
	Type  proto.KeyType

	// Pinned says that an invalidated key has a pin.
	Pinned bool

	wasHot bool // a removed key was hot when its removal was queued
}

func (e Event) cools() bool { return e.Action == Remove || e.Action == RemoveInEtcd }
