package consolefeed

import (
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/feed"
)

func frameLengths(q *queue) (lengths []int) {
	for len(q.keys) > 0 {
		lengths = append(lengths, len(q.takeFrame()))
	}
	return lengths
}

func TestWhereFramesEnd(t *testing.T) {
	hot, removed := feed.Key{Key: "k"}, feed.Key{Key: "k", Remove: true}
	long := feed.Key{Key: strings.Repeat("k", 4096)}
	for name, test := range map[string]struct {
		keys []feed.Key
		want []int
	}{
		"after removals":    {[]feed.Key{hot, removed, removed, hot, removed}, []int{3, 2}},
		"at 1,000 keys":     {slices.Repeat([]feed.Key{hot}, 2001), []int{1000, 1000, 1}},
		"at 256 KiB of key": {slices.Repeat([]feed.Key{long}, 65), []int{64, 1}},
	} {
		var q queue
		for _, k := range test.keys {
			q.add(k)
		}
		if got := frameLengths(&q); !slices.Equal(got, test.want) || q.bytes != 0 {
			t.Errorf("%s: frames of %v keys, and %d bytes left", name, got, q.bytes)
		}
	}
}

func TestTheQueueIsBounded(t *testing.T) {
	var q queue
	key := feed.Key{Key: strings.Repeat("k", 4096-keyOverhead)}
	for range 3000 {
		q.add(key)
	}
	if len(q.keys) != 2048 {
		t.Errorf("8 MiB hold %d keys of 4 KiB", len(q.keys))
	}
	q.takeFrame()
	if !q.add(key) {
		t.Error("taking a frame made no room")
	}
}
