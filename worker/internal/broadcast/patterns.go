package broadcast

import (
	"maps"
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// Java and older Go clients know no patterns, in rules or in drops. This file makes up for that.

// spellEvery is the pause between two passes over the hot keys.
const spellEvery = 100 * time.Millisecond

// CountOlder counts a member that knows no patterns, or with -1, one that has left.
func (b *Broadcaster) CountOlder(n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.olderMembers += n
	b.olderSeen = time.Now()
}

// spellOutLater has an invalidation queued for each hot or pinned key that a pattern matches, and says whether there was
// room for the pattern. It does so only if an older client is connected, or may reconnect and ask for the recent drops.
func (b *Broadcaster) spellOutLater(wirePattern string) bool {
	if b.olderMembers == 0 && time.Since(b.olderSeen) > keepDrops {
		return true
	}
	if !b.queued.takeUrgent(keySize(len(wirePattern))) {
		return false
	}
	b.unspelt = append(b.unspelt, wirePattern)
	if !b.spelling {
		b.spelling = true
		go b.spellOut()
	}
	return true
}

// spellOut runs for as long as patterns come. It compares the keys with all the waiting patterns at once,
// and without the lock, so that a burst of patterns holds up no event loop.
func (b *Broadcaster) spellOut() {
	for {
		patterns, keys := b.takeUnspelt()
		if patterns == nil {
			return
		}
		set := setOf(patterns)
		keys = slices.DeleteFunc(keys, func(key string) bool { return set.Match(proto.UnescapeKey(key)) == nil })

		b.mu.Lock()
		for _, key := range keys {
			if !b.invalidating[key] {
				b.enqueue(Event{Key: key, Action: Invalidate}) // which counts those that find no room
			}
		}
		b.sendIfDue()
		b.mu.Unlock()
		time.Sleep(spellEvery)
	}
}

// takeUnspelt returns the waiting patterns, and the hot and pinned keys. If there is no pattern, spellOut must end.
func (b *Broadcaster) takeUnspelt() (patterns, keys []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	patterns = b.unspelt
	b.unspelt = nil
	b.spelling = patterns != nil
	if !b.spelling {
		return nil, nil
	}

	for _, pattern := range patterns {
		b.queued.release(keySize(len(pattern)))
	}
	keys = make([]string, 0, len(b.hot.keys)+len(b.pins))
	keys = slices.AppendSeq(keys, maps.Keys(b.hot.keys))
	return patterns, slices.AppendSeq(keys, maps.Keys(b.pins))
}

// setOf returns rules that match the keys of these patterns.
func setOf(wirePatterns []string) *rules.Set {
	list := make([]rules.Rule, len(wirePatterns))
	for i, wire := range wirePatterns {
		list[i].Match = proto.UnescapeKey(wire)
		if _, err := rules.ParsePattern(list[i].Match); err != nil { // Perhaps a later release allows more. It could mean any key.
			list[i].Match = "*"
		}
	}
	return rules.NewSet(list)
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
