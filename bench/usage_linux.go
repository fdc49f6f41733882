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
	var used unix.Timespec
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err == nil {
		err = unix.ClockGettime(int32(^pid<<3|2), &used) // the id that clock_getcpuclockid gives
	}
	if err == nil {
		_, rest, _ := strings.Cut(string(status), "VmHWM:")
		_, err = fmt.Sscan(rest, &peak)
	}
	if err != nil {
		return 0, 0, fmt.Errorf("cannot measure process %d; check the process id: %w", pid, err)
	}
	return time.Duration(used.Nano()), peak << 10, nil
}
