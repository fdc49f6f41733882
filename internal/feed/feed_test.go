package feed

import (
	"bytes"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/hotkey/hotkey/proto"
)

func TestRecordedFramesAreWrittenByteForByte(t *testing.T) {
	recorded, err := os.ReadFile("testdata/console-feed.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	stream := strings.ReplaceAll(string(recorded), "\n", proto.Delimiter)

	key := Key{
		App:  "shop",
		Time: 1797823099279,
		ID:   "0123456789abcdef0123456789abcdef",
		Key:  "sku__1",
		Type: "REDIS_KEY",
	}
	key.Count.Value = 12
	messages := []Message{{Type: HotKeys, Keys: []Key{key}}, {Type: Ping}}

	reader := NewReader(iotest.OneByteReader(strings.NewReader(stream)))
	written := ""
	for _, want := range messages {
		got, err := reader.Read()
		if got.Type != want.Type || !slices.Equal(got.Keys, want.Keys) {
			t.Errorf("read %+v, %v; want %+v", got, err, want)
		}
		written += string(want.Encode())
	}
	if written != stream {
		t.Errorf("wrote\n%s\nwant\n%s", written, stream)
	}
}

func TestNoKeyEndsAFrame(t *testing.T) {
	want := []Key{{Key: `a\"` + proto.Delimiter + `\`}, {Key: proto.Delimiter, Remove: true}}
	ours := Message{Type: HotKeys, Keys: want}.Encode()
	if bytes.Count(ours, []byte(proto.Delimiter)) != 1 {
		t.Errorf("Java would cut %s", ours)
	}

	// JD's workers do not escape the dollar sign.
	theirs := bytes.ReplaceAll(ours, []byte(`\u0024`), []byte("$"))
	reader := NewReader(bytes.NewReader(slices.Concat(ours, theirs)))
	for range 2 {
		if got, err := reader.Read(); !slices.Equal(got.Keys, want) {
			t.Errorf("read %+v, %v", got, err)
		}
	}
}
