package broadcast

import (
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/rules"
)

// withUsers runs test with an older member, and a hot profile and cart of user 1.
func withUsers(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(NewMemory(1 << 20))
		r.CountOlder(1)
		r.SetRules(rules.NewSet([]rules.Rule{everyUser()}))
		r.MarkHot([]detect.Hot{{Key: []byte("user:1:cart"), Rule: new(everyUser())}, {Key: []byte("user:1:profile"), Rule: new(everyUser())}})
		r.takeSent()
		test(t, r)
	})
}

func everyUser() rules.Rule {
	return rules.Rule{Key: "user:", Prefix: true, Interval: time.Second, Threshold: 1, Duration: time.Hour}
}

// takeSent returns, sorted, the keys that Java has been sent since the last call.
func (r *rig) takeSent() string {
	time.Sleep(time.Second)
	synctest.Wait()
	var keys []string
	for _, batch := range r.batches {
		_, sent, _ := strings.Cut(batch, ":")
		keys = append(keys, strings.Fields(sent)...)
	}
	r.batches = nil
	slices.Sort(keys)
	return strings.Join(keys, " ")
}

func TestAPatternIsSpeltOutOnlyForOlderClients(t *testing.T) {
	withUsers(t, func(t *testing.T, r *rig) {
		r.SetPinned("user:2:profile", true)
		expect := func(when, want string) {
			t.Helper()
			r.QueueDrop(Event{Action: Invalidate, Key: "*:profile", Pattern: 1})
			if got := r.takeSent(); got != want {
				t.Errorf("%s, it sent %q", when, got)
			}
		}

		const speltOut = "~-*:profile ~user:1:profile ~user:2:profile"
		expect("with an older client", speltOut)
		r.CountOlder(-1)
		expect("while one may reconnect", speltOut)
		time.Sleep(keepDrops)
		expect("without one", "~-*:profile")
	})
}

func TestAPatternIsNotTakenForTheKeyOfTheSameText(t *testing.T) {
	withUsers(t, func(t *testing.T, r *rig) {
		before := r.Accepted()
		for _, e := range []Event{{Key: "first"}, {Key: "x*"}, {Key: "x*", Pattern: 1}, {Key: "x*", Pattern: 2}} {
			e.Action = Invalidate
			r.QueueDrop(e)
		}
		if n := r.Accepted() - before; n != 4 {
			t.Errorf("it has accepted %d of 4 drops", n)
		}
		r.takeSent()
	})
}

func TestNothingHeatsAnExcludedKeyInJava(t *testing.T) {
	for name, list := range map[string][]rules.Rule{
		"never":   {everyUser(), {Match: "user:*:cart", Never: true}},
		"no rule": {{Match: "user:*:profile", Interval: time.Second, Threshold: 1, Duration: time.Hour}},
	} {
		withUsers(t, func(t *testing.T, r *rig) {
			expect := func(what, want string) {
				t.Helper()
				if got := r.takeSent(); got != want {
					t.Errorf("%s: after %s, it sent %q", name, what, got)
				}
			}
			r.SetRules(rules.NewSet(list))
			expect("the change of rules", "-user:1:cart")

			r.MarkHot([]detect.Hot{{Key: []byte("user:2:cart"), Rule: new(everyUser())}})
			expect("a detection by the old rules", "")

			r.SetPinned("user:3:cart", true)
			r.AnnouncePin("user:3:cart")
			expect("a pin", "")

			r.QueueDrop(Event{Action: Invalidate, Key: "user:3:cart", HotFor: time.Minute})
			expect("an invalidation of the pinned key", "~-user:3:cart")

			snapshot, _ := r.CatchUp(Java, nil).Snapshot.Frames()
			if keys := strings.Fields(describe(snapshot)); slices.Contains(keys, "user:3:cart") || !slices.Contains(keys, "user:1:profile") {
				t.Errorf("%s: a late joiner is sent %q", name, keys)
			}
		})
	}
}
