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
	// RemoveInEtcd is a Remove that was made through etcd, or an unpin.
	RemoveInEtcd
	// announcePin makes a newly pinned key hot in Java.
	announcePin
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
	Pattern  int64         // of an invalidation: not zero if Key is a pattern; see proto.Key
	Copy     bool          // of a removal: it has also gone to the key's own worker
	Revision int64         // of a removal in etcd

	wasHot bool // a removed key was hot when its removal was queued
}

func (e Event) invalidatesOneKey() bool { return e.Action == Invalidate && e.Pattern == 0 }

func (a Action) cools() bool  { return a == Remove || a == RemoveInEtcd }
func (a Action) isDrop() bool { return a == Invalidate || a.cools() }

// An Audience is a kind of member.
type Audience uint8

// The audiences.
const (
	// Tracking is a Go client that follows the numbers of drops.
	Tracking Audience = iota
	// Plain is a Go client that does not. It drops all values whenever it connects.
	Plain
	// Java is JD's client. It keeps its values when connections come and go.
	Java
)

// isSent says whether the audience is sent events with this action.
//
// JD's client reads only the first event of a watch response, so its own watch loses
// changes in etcd. Every worker therefore pushes it every pin and removal. Each does so
// in etcd's order, so a key's last push is its last change, however the workers interleave.
//
// Go clients lose nothing in a watch. A tracking client is sent removals in case it is cut
// off from etcd, and tells the copies apart by their revision. A plain client could not.
func (a Audience) isSent(action Action) bool {
	switch action {
	case RemoveInEtcd:
		return a != Plain
	case announcePin:
		return a == Java
	case renewPin:
		return a != Tracking
	default:
		return true
	}
}
