package lost

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

func at(second int) time.Time { return time.Unix(1_800_000_000+int64(second), 0) }

func entry(name, address string, lease int64) registry.Entry {
	return registry.Entry{Kind: registry.Workers, Scope: "default", Name: name, Value: address, Lease: lease}
}

func deletion(name string) registry.Entry {
	return registry.Entry{Kind: registry.Workers, Scope: "default", Name: name, Deleted: true}
}

// die registers a worker at second 0, and lets its lease run out at second 8.
func die(finder *Finder, name, address string) {
	finder.Note(entry(name, address, 1), at(0))
	finder.SetLeaseEnd(1, at(8))
	finder.Note(deletion(name), at(8))
}

func TestOnlyAWorkerWhoseLeaseRanOutIsLost(t *testing.T) {
	finder := NewFinder()
	finder.Note(entry("stopped", "a:1", 2), at(0))
	finder.Note(entry("unleased", "b:1", 0), at(0))
	if got := finder.Leases(); !slices.Equal(got, []int64{2}) {
		t.Errorf("the leases are %v", got)
	}

	finder.SetLeaseEnd(2, at(8))
	finder.Note(deletion("stopped"), at(7))
	finder.Note(deletion("unleased"), at(7))
	die(finder, "dead", "c:1")

	want := []Worker{{Name: "dead", Group: "default", Address: "c:1", Since: at(8)}}
	if got := finder.List(at(7).Add(ShownFor)); !slices.Equal(got, want) {
		t.Errorf("lost are %+v", got)
	}
	if got := finder.List(at(8).Add(ShownFor)); len(got) > 0 {
		t.Errorf("still lost are %+v", got)
	}
}

func TestAWorkerThatComesBackIsNotLost(t *testing.T) {
	finder := NewFinder()
	die(finder, "same name", "a:1")
	die(finder, "same address", "b:1")
	finder.Note(entry("same name", "a:2", 2), at(9))
	finder.Note(entry("successor", "b:1", 3), at(9))
	finder.Note(entry("early successor", "c:1", 4), at(0))
	die(finder, "replaced", "c:1")

	if got := finder.List(at(10)); len(got) > 0 {
		t.Errorf("lost are %+v", got)
	}
}

func TestTheListIsBounded(t *testing.T) {
	finder := NewFinder()
	for i := range maxWorkers + 5 {
		die(finder, fmt.Sprint(i), fmt.Sprint("a:", i))
	}
	if got := len(finder.List(at(9))); got != maxWorkers {
		t.Errorf("%d workers are lost", got)
	}
}
