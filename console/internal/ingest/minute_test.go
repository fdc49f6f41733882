package ingest

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/top"
)

func listedKey(key string, rate float64) top.Key {
	return top.Key{
		Key:             key,
		UsesPerSecond:   rate,
		Trend:           slices.Repeat([]float64{rate}, top.TrendSeconds),
		MeasuredSeconds: top.TrendSeconds,
	}
}

// recordedRates returns what a minute of these samples keeps of each key.
func recordedRates(samples ...top.List) map[string]store.Rate {
	sum := newMinuteSum()
	for _, sample := range samples {
		sum.add(sample)
	}
	rates := map[string]store.Rate{}
	for _, k := range sum.topMinute("shop", time.Time{}).Keys {
		rates[k.Key] = k.Rate
	}
	return rates
}

func TestSecondsThatWereNotMeasuredMakeALowerBound(t *testing.T) {
	k := listedKey("late", 100)
	k.MeasuredSeconds = 2
	clear(k.Trend[:top.TrendSeconds-2])

	got := recordedRates(top.List{Keys: []top.Key{k}})
	assertEqual(t, got["late"], store.Rate{UsesPerSecond: 40, Peak: 100, LowerBound: true})
}

func TestLostUsesDoNotRaiseALowerBoundAboveWhatWasCounted(t *testing.T) {
	k := listedKey("paused", 100)
	k.LowerBound = true
	k.UsesPerSecond = 80
	clear(k.Trend[top.TrendSeconds-2:])

	got := recordedRates(top.List{Keys: []top.Key{k}, LowerBound: true, UsesLost: true})
	assertEqual(t, got["paused"], store.Rate{UsesPerSecond: 60, Peak: 100, LowerBound: true})
}

func TestAKeyThatFellOutOfASampleIsAnEstimate(t *testing.T) {
	var others []top.Key
	for i := range sampledKeys {
		others = append(others, listedKey(fmt.Sprintf("other%02d", i), 100))
	}
	leaders := []top.Key{listedKey("spike", 9000), listedKey("near", 300)}

	got := recordedRates(top.List{Keys: append(leaders, others[:sampledKeys-2]...)}, top.List{Keys: others})
	assertEqual(t, got["near"], store.Rate{UsesPerSecond: 150, Peak: 300, Estimated: true})
	assertEqual(t, got["spike"], store.Rate{UsesPerSecond: 4500, Peak: 9000})
	assertEqual(t, got["other00"], store.Rate{UsesPerSecond: 100, Peak: 100})
}
