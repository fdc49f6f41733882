package mirror

import (
	"slices"
	"testing"

	"github.com/hotkey/hotkey/internal/registry"
)

func TestRulesOutlastAFaultButNotADeletion(t *testing.T) {
	const text = `[{"key":"a","interval":1,"threshold":5,"duration":60}]`
	m := New()

	m.Apply(registry.Entry{Kind: registry.Rules, Scope: "shop", Value: text})
	if apps := m.Cluster().Apps; len(apps) != 1 || apps[0].Name != "shop" {
		t.Errorf("the apps are %+v", apps)
	}

	m.Apply(registry.Entry{Kind: registry.Rules, Scope: "shop", Value: "[broken"})
	if m.Rules("shop").Match("a") == nil {
		t.Error("broken rules replaced the good ones")
	}
	if stored := m.Get(registry.Rules, "shop"); stored.Value != "[broken" {
		t.Errorf("the stored rules are %+v", stored)
	}

	m.Apply(registry.Entry{Kind: registry.Rules, Scope: "shop", Deleted: true})
	if m.Rules("shop") != nil {
		t.Error("deleted rules are in force")
	}
	if stored := m.Get(registry.Rules, "shop"); !stored.Deleted {
		t.Errorf("the stored rules are %+v", stored)
	}
}

func TestPinnedAndIgnoredKeys(t *testing.T) {
	m := New()
	for _, key := range []string{"c", "a", "b"} {
		m.Apply(registry.Entry{Kind: registry.Pins, Scope: "shop", Name: key, Value: "1"})
	}
	m.Apply(registry.Entry{Kind: registry.Pins, Scope: "shop", Name: "b", Deleted: true})
	m.Apply(registry.Entry{Kind: registry.Whitelists, Scope: "shop", Value: "x,y"})

	if got := m.Pinned("shop"); !slices.Equal(got, []string{"a", "c"}) {
		t.Errorf("pinned are %q", got)
	}
	if got := m.Ignored("shop"); !slices.Equal(got, []string{"x", "y"}) {
		t.Errorf("ignored are %q", got)
	}
	for _, got := range [][]string{m.Pinned("blog"), m.Ignored("blog")} {
		if got == nil || len(got) > 0 {
			t.Errorf("another app has %#v, want an empty list", got)
		}
	}
}

func TestNothingIsKeptOfHitCountsOrDeletedEntries(t *testing.T) {
	m := New()
	m.Apply(registry.Entry{Kind: registry.HitCounts, Scope: "shop", Name: "worker-1", Value: "{}"})
	m.Apply(registry.Entry{Kind: registry.Pins, Scope: "shop", Name: "a", Value: "1"})
	m.Apply(registry.Entry{Kind: registry.Pins, Scope: "shop", Name: "a", Deleted: true})
	if len(m.entries) != 0 {
		t.Errorf("the mirror holds %v", m.entries)
	}
}
