package broadcast

import (
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// An Action is what happens to a key.
type Action uint8

// The actions. Invalidate and the two removals are drops: they end the key's cached values.
const (
	// Hot makes the key hot.
	Hot Action = iota
	// Invalidate drops the key's values, and leaves it as hot as it is.
	Invalidate
	// Remove cools the key.
	Remove
	// RemoveInEtcd is a Remove that was made through etcd. Only tracking
	// members are sent it, as they can tell whether etcd has told them already.
	RemoveInEtcd
	// renewPin keeps a pinned key hot in Java, where a pin lasts for one duration.
	renewPin
)

// An Event is something that happens to a key. Members see events in the order in which they were queued.
type Event struct {
	Key    string
	Action Action

	// Rule, Count and Type say why a key turned hot.
	Rule  *rules.Rule
	Count int64
	Type  proto.KeyType

	HotFor   time.Duration // of an invalidation: how long its sender still has the key as hot
	Copy     bool          // of a removal: it has also gone to the key's own worker
	Revision int64         // of a removal in etcd

	wasHot bool // a removed key was hot when its removal was queued
}

func (a Action) cools() bool  { return a == Remove || a == RemoveInEtcd }
func (a Action) isDrop() bool { return a == Invalidate || a.cools() }

// An Audience is a kind of member.
type Audience uint8

// The audiences. Plain and Java are sent the same batches, and differ in how they catch up.
const (
	// Tracking is a Go client that follows the numbers of drops.
	Tracking Audience = iota
	// Plain is a Go client that does not. It drops all values whenever it connects.
	Plain
	// Java is JD's client. It keeps its values when connections come and go.
	Java
)
