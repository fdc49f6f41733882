package hitcount

import (
	"maps"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

func count(rule string, second, sent time.Time, hot, total int32) *proto.HitCount {
	return &proto.HitCount{
		RuleSecond: new(rule + "#**#" + second.Format(time.DateTime)),
		Time:       new(sent.UnixMilli()),
		Hot:        &hot,
		Total:      &total,
	}
}

func TestClientsAddUpWhateverTheirClocksSay(t *testing.T) {
	set := rules.NewSet([]rules.Rule{{Key: "sku", Prefix: true}})
	now := time.Unix(1_800_000_000, 0).UTC()
	fastInBeijing := now.Add(2 * time.Minute).In(time.FixedZone("", 8*3600))

	var sums Sums
	sums.Add([]*proto.HitCount{
		count("sku", now.Add(-3*time.Second), now, 1, 10),
		count("sku", fastInBeijing.Add(-3*time.Second), fastInBeijing, 2, 20),
		count("sku", now, now, -1, 10),
		count("sku1", now, now, 1, 10), // matches the rule, but is not its name
	}, set, now)

	want := map[registry.RuleSecond]registry.Hits{{Rule: "sku", Second: now.Unix() - 3}: {Hot: 3, Total: 30}}
	if got := sums.Take(); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if again := sums.Take(); len(again) > 0 {
		t.Errorf("%v was handed out twice", again)
	}
}
