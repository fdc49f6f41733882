package registry

import (
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// DefaultGroup is the worker group that serves any app.
const DefaultGroup = "default"

// A Kind is a family of keys in etcd, named by their common prefix. The prefix is
// followed by a scope and, for some kinds, a name within the scope.
type Kind string

// JD's keys are under /jd/, and those that only we use under /hotkey/.
const (
	Workers      Kind = "/jd/workers/"       // GROUP/NAME
	Rules        Kind = "/jd/rules/"         // APP
	Whitelists   Kind = "/jd/whiteList/"     // GROUP or APP
	Pins         Kind = "/jd/hotkeys/"       // APP/KEY
	LogSwitch    Kind = "/jd/logOn"          // (one key)
	Consoles     Kind = "/jd/dashboard/"     // NAME
	ClientCounts Kind = "/jd/count/"         // APP/WORKER
	KeysTracked  Kind = "/jd/caffeineSize/"  // WORKER
	Totals       Kind = "/jd/totalKeyCount/" // WORKER
	HitCounts    Kind = "/jd/keyHitCount/"   // APP/WORKER-MS
	Tokens       Kind = "/hotkey/tokens/"    // APP
	Statuses     Kind = "/hotkey/status/"    // WORKER
)

func (k Kind) hasNames() bool {
	return k == Workers || k == Pins || k == ClientCounts || k == HitCounts
}

// Key returns the key for a scope and, if the kind has them, a name.
func (k Kind) Key(scope, name string) string {
	if k.hasNames() {
		return string(k) + scope + "/" + name
	}
	return string(k) + scope
}

// A Source is a range of keys to read or follow.
type Source struct {
	kind  Kind
	scope string
}

// All returns the keys of every scope.
func (k Kind) All() Source { return Source{kind: k} }

// Of returns the keys of one scope: of "shop", and not of "shop2".
func (k Kind) Of(scope string) Source { return Source{kind: k, scope: scope} }

func (s Source) keyRange() (key string, options []clientv3.OpOption) {
	switch {
	case s.kind == LogSwitch:
		return string(s.kind), nil
	case s.scope == "":
		return string(s.kind), []clientv3.OpOption{clientv3.WithPrefix()}
	case s.kind.hasNames():
		return s.kind.Key(s.scope, ""), []clientv3.OpOption{clientv3.WithPrefix()}
	}
	return s.kind.Key(s.scope, ""), nil
}

func (s Source) get() clientv3.Op {
	key, options := s.keyRange()
	return clientv3.OpGet(key, options...)
}

// An Entry is a key in etcd, or its deletion.
type Entry struct {
	Kind        Kind
	Scope, Name string
	Value       string // empty if Deleted
	Deleted     bool
	Revision    int64 // of its last change
	Lease       int64 // zero if it has none, or is Deleted

	// End is when a pin expires. It is zero if the pin is permanent, or its TTL is not known
	// yet. A Follower that learns the TTL later sends no update, only the Expired deletion.
	End time.Time
	// Expired marks the deletion of a pin that has reached its End. etcd may
	// still hold the pin, so Revision is that of the pin itself.
	Expired bool
	// Past marks a removal that a broken watch missed: the key of Pins was removed
	// at Revision. It says nothing of whether the key is pinned now.
	Past bool

	key string
}

func (s Source) entry(kv *mvccpb.KeyValue) Entry {
	e := Entry{
		Kind:     s.kind,
		Value:    string(kv.Value),
		Revision: kv.ModRevision,
		Lease:    kv.Lease,
		key:      string(kv.Key),
	}
	e.Scope = strings.TrimPrefix(e.key, string(s.kind))
	if s.kind.hasNames() {
		e.Scope, e.Name, _ = strings.Cut(e.Scope, "/")
	}
	return e
}

// CheckApp returns an error if name cannot be an app's or a worker group's: it
// becomes part of etcd keys, frames, logs and metric labels.
func CheckApp(name string) error {
	forbidden := func(r rune) bool { return r == '/' || r == '$' || !unicode.IsPrint(r) }
	goodLength := len(name) >= 1 && len(name) <= 128
	goodText := utf8.ValidString(name) && !strings.ContainsFunc(name, forbidden)
	if !goodLength || !goodText {
		return fmt.Errorf("%.40q cannot name an app; use 1 to 128 bytes of printable text without / or $", name)
	}
	return nil
}
