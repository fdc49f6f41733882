package registry

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

// describe returns a line for each change, sorted, for tests to compare.
func describe(changes []Entry) []string {
	var lines []string
	for _, e := range changes {
		switch {
		case e.Past:
			lines = append(lines, fmt.Sprintf("%s was removed at %d", e.Name, e.Revision))
		case e.Expired:
			lines = append(lines, e.Name+" expired")
		case e.Deleted:
			lines = append(lines, e.Name+" deleted")
		case e.Value == removalMark:
			lines = append(lines, e.Name+" marked")
		default:
			lines = append(lines, e.Name+" put")
		}
	}
	slices.Sort(lines)
	return lines
}

func requireChanges(t *testing.T, changes []Entry, want ...string) {
	t.Helper()
	if got := describe(changes); !slices.Equal(got, want) {
		t.Fatalf("the changes are %q, want %q", got, want)
	}
}

func noon() time.Time { return time.Date(2030, time.June, 1, 12, 0, 0, 0, time.UTC) }

// pinAt returns a pin as Registry.Pin writes it.
func pinAt(name string, stamp time.Time, ttl time.Duration) Entry {
	return Entry{
		Kind:  Pins,
		Scope: "shop",
		Name:  name,
		Value: formatStamp(stamp),
		Lease: pinLeaseID(stamp, ttl),
		key:   Pins.Key("shop", name),
	}
}

func TestWhenAPinEnds(t *testing.T) {
	now := noon()
	cases := map[string]struct {
		age         time.Duration
		ttl         time.Duration
		justWritten bool
		wantLeft    time.Duration
	}{
		"found by a read":          {age: 20 * time.Minute, ttl: time.Hour, wantLeft: 40 * time.Minute},
		"just written":             {age: time.Second, ttl: time.Minute, justWritten: true, wantLeft: 59 * time.Second},
		"by a clock that is slow":  {age: 2 * time.Hour, ttl: time.Hour, justWritten: true, wantLeft: time.Hour},
		"by a clock that is fast":  {age: -2 * time.Hour, ttl: time.Hour, wantLeft: time.Hour},
		"for a part of a second":   {ttl: 1500 * time.Millisecond, wantLeft: 2 * time.Second},
		"for the most an ID holds": {ttl: maxPinSeconds * time.Second, wantLeft: maxPinSeconds * time.Second},
	}
	for name, c := range cases {
		pin, visible := newView().put(pinAt("k", now.Add(-c.age), c.ttl), now, c.justWritten)
		if left := pin.End.Sub(now); !visible || left != c.wantLeft || pin.Lease <= 0 {
			t.Errorf("a pin %s has %v left under lease %d, want %v", name, left, pin.Lease, c.wantLeft)
		}
	}
}

func TestAPinEndsOnce(t *testing.T) {
	v := newView()
	short := pinAt("short", noon(), time.Minute)
	long := pinAt("long", noon(), time.Hour)
	overdue := pinAt("overdue", noon().Add(-time.Hour), time.Minute)
	all := []Entry{short, long, overdue}
	changes, _ := v.replace(all, 1, noon())
	requireChanges(t, changes, "long put", "short put")

	requireChanges(t, v.expire(noon().Add(time.Minute-time.Millisecond)))
	now := noon().Add(time.Minute)
	requireChanges(t, v.expire(now), "short expired")

	// Neither another read nor etcd's own deletion is news.
	changes, _ = v.replace(all, 2, now)
	requireChanges(t, changes)
	if _, visible := v.note(short.deletion(3), now); visible {
		t.Error("the late deletion of a pin was passed on")
	}
	changes, ended := v.replace([]Entry{long}, 4, now)
	requireChanges(t, changes)
	requireChanges(t, ended, "overdue put")

	requireChanges(t, v.expire(noon().Add(time.Hour)), "long expired")
}

func TestPinningAgainMovesTheEnd(t *testing.T) {
	v := newView()
	v.note(pinAt("k", noon(), time.Minute), noon())
	v.note(pinAt("k", noon(), time.Hour), noon())
	now := noon().Add(time.Minute)
	requireChanges(t, v.expire(now))

	// A restore brings the first pin back.
	changes, _ := v.replace([]Entry{pinAt("k", noon(), time.Minute)}, 1, now)
	requireChanges(t, changes, "k expired")
}

func TestOnlyStampedPinsOfOthersNeedAQuestion(t *testing.T) {
	const theirLease = 0x694d8f3a5c21e007
	theirs := pinAt("theirs", noon(), time.Minute)
	theirs.Lease = theirLease
	unstamped := pinAt("unstamped", noon(), time.Minute)
	unstamped.Value = "1"
	lasting := pinAt("lasting", noon(), time.Minute)
	lasting.Lease = 0

	v := newView()
	v.replace([]Entry{pinAt("ours", noon(), time.Hour), theirs, unstamped, lasting}, 1, noon())
	if lease := v.leaseToAsk(); lease != theirLease {
		t.Fatalf("the lease to ask for is %x, want %x", lease, theirLease)
	}
	v.setTTL(theirLease, time.Minute)
	if lease := v.leaseToAsk(); lease != 0 {
		t.Errorf("lease %x is asked for too", lease)
	}

	requireChanges(t, v.expire(noon().Add(time.Minute)), "theirs expired")
	requireChanges(t, v.expire(noon().AddDate(1, 0, 0)), "ours expired")
}

func TestWhatAReadCountsAsAChange(t *testing.T) {
	worker := Entry{Kind: Workers, Name: "worker", Value: "a:1", Lease: 1, Revision: 1, key: "w"}
	rules := Entry{Kind: Rules, Name: "rules", Value: "[]", Revision: 2, key: "r"}
	v := newView()
	v.replace([]Entry{worker, rules}, 2, noon())

	worker.Revision = 3
	rules.Revision = 4
	changes, _ := v.replace([]Entry{worker, rules}, 4, noon())
	requireChanges(t, changes, "rules put")

	worker.Lease = 2
	changes, _ = v.replace([]Entry{worker, rules}, 5, noon())
	requireChanges(t, changes, "worker put")
}
