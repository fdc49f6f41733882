package serve

import (
	"log/slog"
	"math"
	"syscall"
)

const (
	// basicDescriptors is for the standard streams, the runtime, listeners, etcd, DNS and files. Redis keeps as many.
	basicDescriptors = 32

	minHTTPConnections = 8
	maxHTTPConnections = 512
)

// DescriptorLimit returns how many files and sockets the process may have open.
func DescriptorLimit() int {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return math.MaxInt32
	}
	return int(min(limit.Cur, math.MaxInt32))
}

// HTTPConnections returns how many connections HTTP keeps open: 512, or an eighth of the descriptors if that is less.
func HTTPConnections() int {
	return min(max(DescriptorLimit()/8, minHTTPConnections), maxHTTPConnections)
}

// FitConnections returns wanted, or as many connections as the descriptors allow, which it logs with the fix.
// Each connection takes each descriptors. Room is kept for reserved more, for HTTP, and for what every server needs.
func FitConnections(wanted, each, reserved int, log *slog.Logger) int {
	reserved += basicDescriptors + HTTPConnections()
	limit := DescriptorLimit()
	fitting := max((limit-reserved)/each, 1)
	if wanted <= fitting {
		return wanted
	}

	// With more descriptors, HTTP takes more too.
	needed := min(wanted, math.MaxInt32)*each + reserved + maxHTTPConnections - HTTPConnections()
	log.Warn("lowered the connection limit to fit the file descriptors; raise ulimit -n, or LimitNOFILE under systemd",
		"connections", fitting, "wanted", wanted, "descriptors", limit, "descriptors_needed", needed)
	return fitting
}
