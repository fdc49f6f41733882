package ingest

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/top"
)

// keptKeys is how many of an app's keys are stored for each minute.
const keptKeys = 20

// A minuteSum adds up the samples of one app in one minute. It holds at most sampledKeys for each.
type minuteSum struct {
	seconds    int // that the samples cover
	uses       float64
	cutoffs    float64 // the sum of the samples' cutoffs
	lowerBound bool
	partial    bool
	keys       map[string]keySum
}

type keySum struct {
	uses       float64
	peak       float64
	cutoffs    float64 // of the samples that had the key
	lowerBound bool
	estimated  bool
}

func newMinuteSum() *minuteSum { return &minuteSum{keys: map[string]keySum{}} }

func (m *minuteSum) add(sample top.List) {
	m.seconds += sampleSeconds
	m.uses += sample.UsesPerSecond * sampleSeconds
	m.lowerBound = m.lowerBound || sample.LowerBound
	m.partial = m.partial || sample.Partial
	cutoff := cutoffOf(sample)
	m.cutoffs += cutoff

	for _, k := range sample.Keys {
		uses, peak := sampledUses(k, sample.SilentClients)
		sum := m.keys[k.Key]
		sum.cutoffs += cutoff
		sum.uses += uses
		sum.peak = max(sum.peak, peak)
		sum.lowerBound = sum.lowerBound || k.LowerBound || k.MeasuredSeconds < sampleSeconds
		sum.estimated = sum.estimated || k.Estimated
		m.keys[k.Key] = sum
	}
}

// cutoffOf returns about the most uses that a key can have had in a sample's seconds without being listed.
func cutoffOf(sample top.List) float64 {
	if len(sample.Keys) < sampledKeys {
		return 0
	}
	return sample.Keys[sampledKeys-1].UsesPerSecond * sampleSeconds
}

// sampledUses returns a key's uses in the seconds of a sample, and in the busiest of them.
// They come from its trend, as its rate is a mean over some other stretch of time.
func sampledUses(k top.Key, silentClients bool) (uses, peak float64) {
	for _, second := range k.Trend[top.TrendSeconds-sampleSeconds:] {
		uses += second
		peak = max(peak, second)
	}

	// The trend has only what was reported. Of a key that Java clients no longer report, the rate knows more.
	if k.LowerBound && silentClients {
		uses = max(uses, k.UsesPerSecond*sampleSeconds)
		peak = max(peak, k.UsesPerSecond)
	}
	return uses, peak
}

// topMinute returns the means over the seconds that have been sampled.
func (m *minuteSum) topMinute(app string, start time.Time) store.TopMinute {
	var keys []store.TopKey
	var usesOfKeys float64
	for key, sum := range m.keys {
		if sum.uses == 0 {
			continue // Its rate still had uses from the minute before.
		}
		usesOfKeys += sum.uses
		perhapsMissed := m.cutoffs - sum.cutoffs
		rate := store.Rate{
			UsesPerSecond: m.mean(sum.uses),
			Peak:          sum.peak,
			LowerBound:    sum.lowerBound,
			Estimated:     sum.estimated || perhapsMissed > sum.uses/10,
		}
		keys = append(keys, store.TopKey{Key: key, Rate: rate})
	}
	slices.SortFunc(keys, func(a, b store.TopKey) int {
		return cmp.Or(cmp.Compare(b.UsesPerSecond, a.UsesPerSecond), cmp.Compare(a.Key, b.Key))
	})

	return store.TopMinute{
		App:  app,
		Time: start,
		// The list's rate of the keys with a rule is a mean, which can miss a short burst that the keys have.
		UsesPerSecond: m.mean(max(m.uses, usesOfKeys)),
		LowerBound:    m.lowerBound,
		Partial:       m.partial || m.seconds < 60,
		Keys:          keys[:min(len(keys), keptKeys)],
	}
}

// mean returns uses a second, to two decimals, so that a single use in a minute is not zero.
func (m *minuteSum) mean(uses float64) float64 {
	return math.Round(100*uses/float64(m.seconds)) / 100
}
