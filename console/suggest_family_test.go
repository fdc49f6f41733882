package console

import (
	"testing"

	"github.com/hotkey/hotkey/internal/top"
)

func TestAKeyIsNeverGivenAFamilyThatMatchesEverything(t *testing.T) {
	families := []top.Group{{Name: "*"}, {Name: "*:*"}, {Name: "user:*"}, {Name: "user:*:cart"}}
	if g := narrowestWith(families, "12:345"); g != nil {
		t.Errorf("a bare number has the family %q", g.Name)
	}
	if g := narrowestWith(families, "user:1:cart"); g == nil || g.Name != "user:*:cart" {
		t.Errorf("a cart has the family %+v", g)
	}
}
