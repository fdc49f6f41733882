package memory

import (
	"fmt"
	"os"
	"runtime/metrics"
)

// A usage is the process's memory, in bytes, less what the collector can give back.
type usage struct {
	live     int64 // the heap after the last collection
	overhead int64 // stacks, gaps in the heap and the runtime's tables
	outside  int64 // mapped without Go's runtime
}

func measure() usage {
	mapped := readMetric("/memory/classes/total:bytes")
	held := mapped - readMetric("/memory/classes/heap/released:bytes")
	heap := readMetric("/memory/classes/heap/objects:bytes") + readMetric("/memory/classes/heap/free:bytes")
	return usage{
		live:     readMetric("/gc/heap/live:bytes"),
		overhead: max(0, held-heap),
		outside:  max(0, anonymousResident()-held),
	}
}

func readMetric(name string) int64 {
	samples := []metrics.Sample{{Name: name}}
	metrics.Read(samples)
	return int64(samples[0].Value.Uint64())
}

// anonymousResident returns the process's resident memory that no file backs, or 0 if that is unknown.
func anonymousResident() int64 {
	text, err := os.ReadFile("/proc/self/statm")
	if err != nil {
		return 0
	}
	var size, resident, fileBacked int64 // in pages
	if _, err := fmt.Sscan(string(text), &size, &resident, &fileBacked); err != nil {
		return 0
	}
	return (resident - fileBacked) * int64(os.Getpagesize())
}
