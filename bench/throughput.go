package bench

import "time"

// A Throughput is confirmed work, and what it cost. Without a process id, the costs are zero.
type Throughput struct {
	Count        int64   `json:"count"`
	Seconds      float64 `json:"seconds"`
	PerSecond    float64 `json:"per_second"`
	CPUSeconds   float64 `json:"cpu_seconds,omitempty"`
	PerCPUSecond float64 `json:"per_cpu_second,omitempty"`
	PeakMemory   int64   `json:"peak_memory_bytes,omitempty"` // resident, since the process began
}

// measure runs work, which returns how much it got confirmed, and finds what that cost process pid.
func measure(pid int, work func() (int64, error)) (Throughput, error) {
	return measureAll([]int{pid}, work)
}

// measureAll is measure for the sum of several processes.
func measureAll(pids []int, work func() (int64, error)) (Throughput, error) {
	cpuBefore, _, err := totalUsage(pids)
	if err != nil {
		return Throughput{}, err
	}

	start := time.Now()
	count, err := work()
	if err != nil {
		return Throughput{Count: count}, err
	}
	seconds := time.Since(start).Seconds()

	cpuAfter, peak, err := totalUsage(pids)
	t := Throughput{
		Count:      count,
		Seconds:    seconds,
		PerSecond:  float64(count) / seconds,
		CPUSeconds: (cpuAfter - cpuBefore).Seconds(),
		PeakMemory: peak,
	}
	if t.CPUSeconds > 0 {
		t.PerCPUSecond = float64(count) / t.CPUSeconds
	}
	return t, err
}

func totalUsage(pids []int) (totalCPU time.Duration, totalPeak int64, err error) {
	for _, pid := range pids {
		cpu, peak, err := processUsage(pid)
		if err != nil {
			return 0, 0, err
		}
		totalCPU += cpu
		totalPeak += peak
	}
	return totalCPU, totalPeak, nil
}

func millis(d time.Duration) float64 {
	return float64(d) / float64(time.Millisecond)
}
