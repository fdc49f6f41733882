package broadcast

import (
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// Java and older Go clients know no patterns, in rules or in drops. This file makes up for that.

// CountOlder counts a member that knows no patterns, or with -1, one that has left.
func (b *Broadcaster) CountOlder(n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.olderMembers += n
	b.olderSeen = time.Now()
}

// queueMatching queues an invalidation of each hot or pinned key that a pattern matches, and says whether all found room.
// It does so only if an older client is connected, or may reconnect and ask for the recent drops.
func (b *Broadcaster) queueMatching(wirePattern string) bool {
	if b.olderMembers == 0 && time.Since(b.olderSeen) > keepDrops {
		return true
	}
	// A pattern that cannot be read, perhaps of a later release, could mean any key.
	pattern, err := rules.ParsePattern(proto.UnescapeKey(wirePattern))
	queue := func(key string) (fits bool) {
		matches := err != nil || pattern.Match(proto.UnescapeKey(key))
		return !matches || b.invalidating[key] || b.enqueue(Event{Key: key, Action: Invalidate})
	}

	for key := range b.hot.keys {
		if !queue(key) {
			return false
		}
	}
	for key := range b.pins {
		if !queue(key) {
			return false
		}
	}
	return true
}

// excludes says whether the rules keep a key cold although an older client may have a rule for it. Such
// a client reads a pattern, or a threshold of never, as a prefix, and takes any push for a hot key.
func (b *Broadcaster) excludes(key string) bool {
	rule := b.rules.Match(proto.UnescapeKey(key))
	if rule == nil {
		return b.rules.HasPatterns()
	}
	return rule.Never
}
