package settings

import (
	"maps"
	"testing"

	"github.com/hotkey/hotkey/internal/registry"
)

const oneRule = `[{"key":"k","interval":1,"threshold":1,"duration":60}]`

func TestBrokenValuesFailSafely(t *testing.T) {
	st := NewStore(registry.DefaultGroup)
	if err := st.Apply(registry.Entry{Kind: registry.Rules, Scope: "shop", Value: oneRule}); err != nil {
		t.Fatal(err)
	}

	err := st.Apply(registry.Entry{Kind: registry.Rules, Scope: "shop", Value: "[{oops"})
	if set, faults := st.Rules("shop"); err == nil || faults != 1 || set.Match("k") == nil {
		t.Errorf("broken rules gave %v, %d faults and %v", err, faults, set.Rules())
	}

	err = st.Apply(registry.Entry{Kind: registry.Tokens, Scope: "shop", Value: "{oops"})
	if anyone := registry.HashToken(""); err == nil || st.Admits("shop", anyone) || !st.Admits("blog", anyone) {
		t.Errorf("a damaged token must shut its own app, and only that; the error was %v", err)
	}
}

func TestTheGroupsWhitelistAppliesToEveryApp(t *testing.T) {
	st := NewStore(registry.DefaultGroup)
	shared := registry.Entry{Kind: registry.Whitelists, Scope: registry.DefaultGroup, Value: "all"}
	blogs := registry.Entry{Kind: registry.Whitelists, Scope: "blog", Value: "theirs"}
	for _, e := range []registry.Entry{shared, blogs, {Kind: registry.Whitelists, Scope: "shop", Value: "ours"}} {
		_ = st.Apply(e) // a whitelist cannot be broken
	}
	if got := st.Policy("shop").Ignored; !maps.Equal(got, map[string]bool{"all": true, "ours": true}) {
		t.Errorf("shop ignores %v", got)
	}
	if !st.Affects(shared, "shop") || st.Affects(blogs, "shop") {
		t.Error("shop is affected by the group's whitelist, and not by another app's")
	}
}

func TestNothingIsKeptOfADeletedApp(t *testing.T) {
	st := NewStore(registry.DefaultGroup)
	entries := []registry.Entry{
		{Kind: registry.Rules, Scope: "shop", Value: oneRule},
		{Kind: registry.Pins, Scope: "shop", Name: "k", Value: "1"},
	}
	for _, e := range entries {
		_ = st.Apply(e)
	}
	if !st.Pins("shop")["k"] {
		t.Error("the pin is not in force")
	}

	for _, e := range entries {
		_ = st.Apply(registry.Entry{Kind: e.Kind, Scope: e.Scope, Name: e.Name, Deleted: true})
	}
	if len(st.scopes) > 0 {
		t.Errorf("%d scopes are left", len(st.scopes))
	}
}
