package cache

import (
	"strconv"
	"testing"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/commands"
	rt "github.com/hotkey/hotkey/proxy/internal/redistest"
)

func TestRecall(t *testing.T) {
	rt.Run(t, "needs the same bytes, table and hot keys", func(t *testing.T) {
		f := start(t)
		f.store()
		rt.Expect(t, "the command is recalled", f.Recall(text, nil) != nil, true)
		for i := range 20 * recallSlots { // some of these share its slot
			rt.Expect(t, "another command", f.Recall(strconv.Itoa(i), nil), nil)
		}
		rt.Expect(t, "with another table", f.Recall(text, commands.Default()), nil)
		f.hotkeys.Cool("hot2")
		rt.Expect(t, "with a cold key", f.Recall(text, nil), nil)
	})
	rt.Run(t, "gives no reply to another scope", func(t *testing.T) {
		f := start(t)
		f.store()
		r := f.read()
		r.ID = "another user " + text
		f.expect(r, "fill").Finish([]byte("theirs"))
		f.expect(f.read(), "old")
	})
	rt.Run(t, "keeps no evicted reply alive", func(t *testing.T) {
		f := start(t)
		f.expect(f.read(), "wait fill").Finish(make([]byte, maxBytes))
		rt.Expect(t, "the command is recalled", f.Recall(text, nil) != nil, false)
	})
	rt.Run(t, "lets the eviction policy see a reply in use", func(t *testing.T) {
		f := start(t)
		f.store()
		r := f.read()
		// A twin in the cache of replies shows which reads ask that cache.
		twin := &Fill{id: r.ID, watches: r.Recalled.watches, began: time.Now(), expires: r.Recalled.expires}
		twin.reply = []byte("twin")
		f.replies.Set(r.ID, twin)

		f.expect(r, "old")
		rt.Sleep(noteEvery)
		f.expect(r, "twin")
		f.expect(r, "old")
	})
}

func TestARecalledReadCountsItsKeys(t *testing.T) {
	rt.Run(t, "also if one has just cooled", func(t *testing.T) {
		f := start(t)
		f.store()
		r := f.read()
		f.hotkeys.Cool("hot2")
		f.CountServed(r, 3)
		stats := f.hotkeys.Stats()
		rt.Expect(t, "uses", stats.Uses, 6)
		rt.Expect(t, "hot uses", stats.HotHits, 3)
	})
}
