package bench

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// processUsage returns a process's CPU time and peak resident memory, or zeros for pid 0.
func processUsage(pid int) (cpu time.Duration, peak int64, err error) {
	if pid == 0 {
		return 0, 0, nil
	}

	peak, err = peakMemory(pid)
	if err == nil {
		cpu, err = cpuTime(pid)
	}
	if err != nil {
		return 0, 0, fmt.Errorf("cannot measure process %d; check the process id: %w", pid, err)
	}
	return cpu, peak, nil
}

func peakMemory(pid int) (bytes int64, err error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}

	var kibibytes int64
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
		return 0, err
	}
	return kibibytes << 10, nil
}

func cpuTime(pid int) (time.Duration, error) {
	// This is the id that clock_getcpuclockid gives: the inverted pid, above three bits for the kind of clock.
	const schedulerClock = 2
	clock := int32(^pid<<3 | schedulerClock)

	var used unix.Timespec
	if err := unix.ClockGettime(clock, &used); err != nil {
		return 0, err
	}
	return time.Duration(used.Nano()), nil
}

// ownPID returns this process's id, where its usage can be measured.
func ownPID() int { return os.Getpid() }

// bytesRead returns how much a process has read from sockets and files, or zero if that is not known.
func bytesRead(pid int) (bytes int64) {
	if counts, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", pid)); err == nil {
		_, _ = fmt.Sscanf(string(counts), "rchar: %d", &bytes)
	}
	return bytes
}
