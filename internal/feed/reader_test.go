package feed

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/proto"
)

// An idleSource notes the buffer with which a Reader would wait for more.
type idleSource struct{ buffer int }

func (s *idleSource) Read(p []byte) (int, error) {
	s.buffer = len(p)
	return 0, io.EOF
}

func TestAnIdleReaderHoldsNoLargeBuffer(t *testing.T) {
	large := Message{Type: HotKeys, Keys: []Key{{Key: strings.Repeat("k", 3<<20)}}}.Encode()
	idle := new(idleSource)
	reader := NewReader(io.MultiReader(bytes.NewReader(large), idle))
	if m, err := reader.Read(); len(m.Keys) != 1 {
		t.Fatalf("the large frame was not read: %v", err)
	}

	_, _ = reader.Read()
	if idle.buffer == 0 || idle.buffer > idleBuffer {
		t.Errorf("it waits with a buffer of %d bytes", idle.buffer)
	}
}

func TestTheLargestFrame(t *testing.T) {
	for size, fits := range map[int]bool{proto.MaxFrame: true, proto.MaxFrame + 1: false} {
		frame := "{}" + strings.Repeat(" ", size-2) + proto.Delimiter
		if _, err := NewReader(strings.NewReader(frame)).Read(); (err == nil) != fits {
			t.Errorf("a frame of %d bytes gave %v", size, err)
		}
	}
}
