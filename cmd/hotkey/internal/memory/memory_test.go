package memory

import (
	"runtime"
	"syscall"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
)

const mib = 1 << 20

func TestGoLimit(t *testing.T) {
	for name, c := range map[string]struct {
		container int64
		usage     usage
		limit     int64
		fits      bool
	}{
		"a sidecar":              {256 * mib, usage{live: 100 * mib, overhead: 30 * mib}, 192 * mib, true},
		"full counters":          {768 * mib, usage{live: 200 * mib, outside: 256 * mib}, 384 * mib, true},
		"too much is live":       {256 * mib, usage{live: 180 * mib, overhead: 10 * mib}, 226 * mib, false},
		"counters leave no room": {64 * mib, usage{live: 2 * mib, overhead: 5 * mib, outside: 70 * mib}, 15 * mib, false},
	} {
		if limit, fits := goLimit(c.container, c.usage); limit != c.limit || fits != c.fits {
			t.Errorf("%s: got %d MiB and %v, want %d MiB and %v", name, limit/mib, fits, c.limit/mib, c.fits)
		}
	}
}

func TestMappedMemoryCountsOnceItIsUsed(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has cgroups")
	}
	const size = 128 * mib
	before := measure().outside
	mapped, err := syscall.Mmap(-1, 0, size, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_ANON|syscall.MAP_PRIVATE)
	testkit.Must(t, err)
	defer func() { _ = syscall.Munmap(mapped) }()

	for i := 0; i < size/2; i += 4096 {
		mapped[i] = 1
	}
	if grown := measure().outside - before; grown < size*3/8 || grown > size*5/8 {
		t.Errorf("half of %d MiB is in use, but %d MiB were measured", size/mib, grown/mib)
	}
}
