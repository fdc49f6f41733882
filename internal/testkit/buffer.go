package testkit

import (
	"strings"
	"sync"
	"testing"
)

// A Buffer collects output that a test reads while it is being written.
type Buffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// Await waits until the output holds text.
func (b *Buffer) Await(t testing.TB, text string) {
	t.Helper()

	// Eventually does not return if it fails, so only a deferred call can show the output.
	found := false
	defer func() {
		if !found {
			t.Logf("the output was:\n%s", b)
		}
	}()
	Eventually(t, "the output holds "+text, func() bool { return strings.Contains(b.String(), text) })
	found = true
}
