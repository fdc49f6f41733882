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
	key := Key{App: "shop", Time: 1797823099279, ID: "0123456789abcdef0123456789abcdef", Key: "sku__1", Type: "REDIS_KEY"}
	key.Count.Value = 12
	stream := strings.ReplaceAll(string(recorded), "\n", proto.Delimiter)
	r, written := NewReader(iotest.OneByteReader(strings.NewReader(stream))), ""
	for _, want := range []Message{{HotKeys, []Key{key}}, {Type: Ping}} {
		if got, err := r.Read(); got.Type != want.Type || !slices.Equal(got.Keys, want.Keys) {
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
	ours := Message{HotKeys, want}.Encode()
	if bytes.Count(ours, []byte(proto.Delimiter)) != 1 {
		t.Errorf("Java would cut %s", ours)
	}
	unescaped := bytes.ReplaceAll(ours, []byte(`\u0024`), []byte("$")) // as JD's workers write
	r := NewReader(bytes.NewReader(append(ours, unescaped...)))
	for range 2 {
		if got, err := r.Read(); !slices.Equal(got.Keys, want) {
			t.Errorf("read %+v, %v", got, err)
		}
	}
}
