package ingest

import (
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/top"
)

// TrafficDelay is how long after its end a sample of the traffic is stored, at most.
const TrafficDelay = sampleLag + answerTimeout

// trafficOf returns the last seconds of a list's total. It returns false if the workers measure no total.
func trafficOf(app string, start time.Time, list top.List) (store.TrafficSample, bool) {
	uses := sumOfSample(list.Total.Trend)
	if uses == nil {
		return store.TrafficSample{}, false
	}
	return store.TrafficSample{
		App:        app,
		Start:      start,
		Uses:       *uses,
		Writes:     sumOfSample(list.Total.WritesTrend),
		Served:     sumOfSample(list.Total.ServedTrend),
		Bytes:      sumOfSample(list.Total.BytesTrend),
		LowerBound: list.LowerBound || list.Partial,
	}, true
}

// sumOfSample returns nil for a trend that was not measured.
func sumOfSample(trend top.Trend) *float64 {
	if trend == nil {
		return nil
	}
	var sum float64
	for _, count := range trend.Last(sampleSeconds) {
		sum += count
	}
	return &sum
}
