package ingest

import (
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/top"
)

// TrafficDelay is how long after its end a sample of the traffic is stored, at most.
const TrafficDelay = sampleLag + answerTimeout

// trafficOf returns the last seconds of a list's total.
func trafficOf(app string, start time.Time, list top.List) store.TrafficSample {
	return store.TrafficSample{
		App:        app,
		Start:      start,
		Uses:       sumOfSample(list.Total.Trend),
		Writes:     sumIfMeasured(list.Total.WritesTrend),
		Served:     sumIfMeasured(list.Total.ServedTrend),
		Bytes:      sumIfMeasured(list.Total.BytesTrend),
		LowerBound: list.LowerBound || list.Partial || list.OlderWorkers, // Those count only keys with a rule.
	}
}

func sumOfSample(trend top.Trend) (sum float64) {
	for _, count := range trend.Last(sampleSeconds) {
		sum += count
	}
	return sum
}

func sumIfMeasured(trend top.Trend) *float64 {
	if trend == nil {
		return nil
	}
	return new(sumOfSample(trend))
}
