package bench

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

// The trace is many times the size of the sample, and no key in it is used twice.
func TestTryCountsFamiliesExactly(t *testing.T) {
	var trace strings.Builder
	for i := range 10_000 {
		name := strings.Map(func(digit rune) rune { return digit - '0' + 'm' }, fmt.Sprint(i))
		fmt.Fprintf(&trace, "product:%d\nproduct:%d\nproduct:%d\n", 3*i, 3*i+1, 3*i+2)
		fmt.Fprintf(&trace, "product:%d:reviews\nproduct:%d:reviews\n", 2*i, 2*i+1)
		fmt.Fprintf(&trace, "user:%s:cart\n", name)
	}
	list := []rules.Rule{{Match: "user:*:cart", Never: true}, {Match: "product:*0", Never: true}}
	got, err := Try(t.Context(), traceOf(trace.String()), TryOptions{Rules: list, Rate: 1000})
	testkit.Must(t, err)

	want := []Family{
		{Name: "product:*", Reads: 30_000, Rules: []string{"", "product:*0"}},
		{Name: "product:*:reviews", Reads: 20_000, Rules: []string{""}},
		{Name: "user:*:cart", Reads: 10_000, Rules: []string{"user:*:cart"}},
	}
	if !reflect.DeepEqual(got.Families, want) {
		t.Errorf("got  %+v\nwant %+v", got.Families, want)
	}
}
